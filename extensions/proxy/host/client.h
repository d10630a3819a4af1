// One client's connection, whose requests go one at a time to whichever shed each names.
#pragma once

#include "base/relay.h"
#include "base/seats.h"
#include "extensions/proxy/host/pool.h"

// What the clients share.
typedef struct {
    struct ev_loop *loop;
    const proxy_config_t *config;
    routes_t *routes;
    pool_t *pool;
    relays_t *relays;
    seats_t *seats;
    LIST_HEAD(, client) clients; // but for those that a relay has taken over
} front_t;

// Takes ownership of `fd`.
void client_admit(front_t *front, int fd);
void client_drop_all(front_t *front);
