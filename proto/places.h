// Where a server keeps things: under state_dir, unless it has taken over from the Go shed, whose
// folders and host key are then used where they lie. Nothing is moved, so going back works too.
#pragma once

#include "proto/server_config.h"

// Fills in the folders of `config`. Its state_dir is set, and `chosen` tells whether by the file.
// `home` may be NULL.
void places_settle(server_config_t *config, bool chosen, const char *home);
void places_free(server_config_t *config);
