// The agent's ties to one server: a listening thread for each namespace, and a thread for each
// request, so that nothing slow holds up anything else.
#pragma once

#include "extensions/credentials/host/config.h"
#include "extensions/credentials/wire/payloads.h"
#include "extensions/sdk/shed.h"

typedef struct link link_t;

// Takes ownership of `host`. `config` must outlast the link's threads.
link_t *link_new(const config_t *config, const char *name, shed_host_t *host);
// Stops listening without waiting. Requests under way are still answered.
void link_destroy(link_t **link);
// Each namespace's "state", and its "error" if it has one.
json_t *link_status(link_t *link);

// Waits for the threads of all destroyed links, and tells whether they have ended.
bool links_wait(int64_t timeout_ms);
