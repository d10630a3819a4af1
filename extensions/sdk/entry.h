// A server of the CLI's config as a host of the SDK. It is for our own programs, and is no part of
// libshed.
#pragma once

#include "extensions/sdk/shed.h"
#include "proto/client_config.h"

// In either mode. The entry's own token has the scope "control", so the host mints another.
shed_host_t *host_from_entry(const client_server_t *entry, shed_error_t **error);
