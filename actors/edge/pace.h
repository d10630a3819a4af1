// One thread serves every guest, so what each sends is read at a limited rate. The rest stays in
// the guest's own socket.
#pragma once

#include <stddef.h>
#include <stdint.h>

// It starts zeroed.
typedef struct {
    int64_t paid_us; // when all that was charged is within the rate
} pace_t;

void pace_charge(pace_t *pace, size_t bytes);
// The seconds to wait before reading on, or 0.
double pace_delay(const pace_t *pace);
