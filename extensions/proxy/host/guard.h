// Decides where a request may go.
//
// Only a registered name or PORT.SHED.localhost leads anywhere, so a page that has pointed a name
// of its own at this machine gets nothing. The second kind reaches ports that nobody published, and
// is kept from other machines and from other sites' pages.
#pragma once

#include "extensions/proxy/host/flow.h"
#include "extensions/proxy/host/pages.h"
#include "extensions/proxy/host/routes.h"

// `request` has one Host. `local` tells whether the client is on this machine.
bool guard_admit(const proxy_config_t *config, routes_t *routes, const flow_t *request, bool local,
                 target_t *target, page_t *refusal);
