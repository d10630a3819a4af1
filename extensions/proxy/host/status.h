// The `status` command, which asks a running proxy over a socket that only its user can reach.
#pragma once

#include "extensions/proxy/host/config.h"

// The caller frees it.
char *status_socket_path(const proxy_config_t *config);
bool status_print(const proxy_config_t *config, bool as_json, err_t *err);
