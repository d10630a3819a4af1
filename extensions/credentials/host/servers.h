// The servers that the agent serves: the config's `server`, or those that `discovery` finds in the
// CLI's config. Only the main thread uses this.
#pragma once

#include "extensions/credentials/host/config.h"
#include "extensions/credentials/wire/payloads.h"

typedef struct servers servers_t;

servers_t *servers_new(const config_t *config, err_t *err);
void servers_destroy(servers_t **servers);
// Follows any change to the CLI's config. While that is unreadable, the servers stay as they are.
void servers_refresh(servers_t *servers);
// An array with each server's "name", "url", and "namespaces" or "error".
json_t *servers_status(const servers_t *servers);
