// The vsock device: host clients on one side, the guest's two rings on the other.
#pragma once

#include <ev.h>

#include "actors/vmm/helpers/vsock/ring.h"

enum {
    DEVICE_CONNECTIONS_MAX = 4096,
    DEVICE_REFUSALS_MAX = 1024, // resets that may wait for a buffer; later ones are dropped
};

typedef struct device device_t;

typedef struct {
    size_t connections;                       // at most DEVICE_CONNECTIONS_MAX; more are closed
    double handshake_seconds, linger_seconds; // see connection.h
} device_limits_t;

// `listener` is non-blocking, and stays the caller's. Clients are refused until device_start().
device_t *device_new(struct ev_loop *loop, int listener, const device_limits_t *limits, err_t *err);
void device_destroy(device_t **self);

// Serves two attached rings each time the loop wakes, so a kick need only wake it.
// A fault in either resets and stops the device.
void device_start(device_t *self, ring_t *to_guest, ring_t *from_guest);
// Lets go of the rings. Open connections wait for the next start.
void device_stop(device_t *self);
// Ends every connection to the guest.
void device_reset(device_t *self);
