// From a request's payload to its response's, by way of the audit log.
#pragma once

#include "extensions/credentials/host/call.h"

// May block for minutes. The caller frees the result.
char *dispatch(const config_t *config, const provider_t *provider, const char *server,
               const char *shed, const char *payload);
