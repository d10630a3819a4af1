// Asks the kernel where the host would send a packet.
//
// Asking each time, rather than keeping a list of addresses, is never stale, and also knows
// broadcast addresses and whole ranges that are routed to the host.
#pragma once

#include <stdint.h>

#include "base/err.h"

typedef enum {
    ROUTE_NONE,   // nowhere, or the kernel did not say
    ROUTE_HOST,   // the host itself would receive it
    ROUTE_REMOTE, // one other machine would
} route_t;

// A descriptor for route_find().
int route_open(err_t *err);
// `address` is IPv4, in host order. Sends nothing to it, and never waits.
route_t route_find(int fd, uint32_t address);
