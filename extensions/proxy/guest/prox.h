// Reads the routes of the prox daemon in this shed.
#pragma once

#include "base/err.h"
#include "base/strv.h"

// Adds each route as the bus carries it, a JSON object, in sorted order. A daemon that is not
// running has none; one that runs and does not answer properly is an error.
bool prox_read_routes(const char *socket_path, strv_t *routes, err_t *err);
