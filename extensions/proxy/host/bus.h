// Listens to the namespace "proxy" on a thread, and keeps the table up to date.
#pragma once

#include <ev.h>

#include "extensions/proxy/host/prox.h"

typedef struct bus bus_t;

// Breaks `loop` if the server refuses for good.
bus_t *bus_new(struct ev_loop *loop, const client_server_t *server, routes_t *routes, prox_t *prox,
               err_t *err);
// False if the server had refused.
bool bus_destroy(bus_t **bus, err_t *err);
bool bus_is_connected(const bus_t *bus);
