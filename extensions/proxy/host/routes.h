// Which shed holds which host name. Any thread may call.
//
// A name belongs to the first shed that claims it, until that one gives it up or has been silent
// for too long. Times are on the steady clock.
#pragma once

#include "base/json.h"
#include "extensions/proxy/host/config.h"
#include "proto/names.h"

enum {
    ROUTES_PER_SHED = 256
};

typedef struct {
    char shed[NAME_LENGTH_MAX + 1];
    int port;
} target_t;

typedef enum {
    ROUTE_MISSING,
    ROUTE_HEALTHY,
    ROUTE_UNHEALTHY,
} route_state_t;

typedef struct routes routes_t;

// `config` must outlive the table.
routes_t *routes_new(const proxy_config_t *config);
void routes_destroy(routes_t **routes);

// Acts on a register, deregister or health payload, which may be NULL or anything else too. A route
// that cannot be had is left out, and the rest are taken.
bool routes_apply(routes_t *routes, const char *shed, const json_t *payload, int64_t now_ms,
                  err_t *err);
// Frees the names of a shed that no longer exists.
void routes_forget(routes_t *routes, const char *shed, int64_t now_ms);
// The answer to a ping: whether the shed need not register again, and what it was refused.
json_t *routes_pong(routes_t *routes, const char *shed, int64_t now_ms);
route_state_t routes_find(routes_t *routes, const char *hostname, int64_t now_ms, target_t *target);
// {"routes":[...],"refused":[...]}, as `status` shows them.
json_t *routes_describe(routes_t *routes, int64_t now_ms);

// The agent's bus and the AWS endpoint trust whoever reaches them, so no request is taken there.
bool port_is_private(int port);
