// Keeps the guest's clock with the host's, from one reading of it at a time.
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    bool step;         // set the clock at once, rather than change its speed
    int64_t offset_us; // to add to the clock; 0 if it may be right already
} correction_t;

// The host read `host_us` at some moment of a round trip that ended at `guest_us`.
correction_t timesync_judge(int64_t host_us, int64_t guest_us, int64_t round_trip_us);
// Corrects the clock for a round trip that has just ended, and returns how far it jumped.
int64_t timesync_apply(int64_t host_us, int64_t round_trip_us);
