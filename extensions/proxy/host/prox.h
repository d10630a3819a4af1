// Keeps the routes registered with this machine's prox daemon, whenever there is one.
//
// A thread compares what prox has with the table, after each change and every five seconds. Each
// route is a registration of its own, so one that prox refuses takes no other with it.
#pragma once

#include "extensions/proxy/host/routes.h"

typedef struct prox prox_t;

prox_t *prox_new(const proxy_config_t *config, routes_t *routes, err_t *err);
// Withdraws the routes from prox.
void prox_destroy(prox_t **prox);
// The table may have changed.
void prox_nudge(prox_t *prox);
// {"connected":bool,"problems":[text]}
json_t *prox_describe(prox_t *prox);

// "https://app.example.test:443", for a route as routes_describe() gives it. The caller frees it.
char *route_url(const json_t *route);
