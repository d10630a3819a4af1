// Puts the proxy together and runs it.
#pragma once

#include "extensions/proxy/host/config.h"

// Returns true after SIGINT, SIGTERM or SIGHUP.
bool proxy_serve(const proxy_config_t *config, err_t *err);
