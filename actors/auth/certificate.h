// The server's TLS certificate and its key, on disk.
#pragma once

#include "base/pin.h"
#include "proto/server_config.h"

// Makes what is missing, and makes a certificate of our own again if it lacks one of tls_names.
// A certificate from anywhere else, and any key, is never replaced.
bool certificate_ensure(const server_config_t *config, cert_pin_t *pin, err_t *err);
