#include "actors/edge/pace.h"

#include "base/clock.h"

enum {
    BYTES_PER_US = 64,     // the rate
    BURST_US = 100 * 1000, // how far ahead of it a guest may get
};

void pace_charge(pace_t *self, size_t bytes)
{
    int64_t now_us = clock_steady_us();
    self->paid_us =
        (self->paid_us > now_us ? self->paid_us : now_us) + (int64_t)bytes / BYTES_PER_US;
}

double pace_delay(const pace_t *self)
{
    int64_t ahead_us = self->paid_us - clock_steady_us() - BURST_US;
    return ahead_us > 0 ? (double)ahead_us / 1e6 : 0;
}
