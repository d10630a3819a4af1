#include "actors/sshd/lead.h"

size_t lead_allow(lead_t *self, size_t length, uint32_t window, int64_t round_trip_us,
                  int64_t now_ms)
{
    if (window > self->widest)
        self->widest = window;
    size_t count = length < window ? length : window;
    self->lifted |= round_trip_us == LEAD_UNLIMITED;
    int64_t under_way = self->widest - window;
    bool ahead = under_way >= LEAD_LEAST_BYTES + round_trip_us * LEAD_BYTES_PER_US;
    self->lifted |= ahead && self->held_ms && now_ms - self->held_ms >= LEAD_PATIENCE_MS;
    if (count == 0 || !ahead || self->lifted) {
        self->held_ms = 0;
        return count;
    }
    if (!self->held_ms)
        self->held_ms = now_ms;
    return 0;
}
