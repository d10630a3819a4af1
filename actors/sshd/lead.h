// How far a channel's output may run ahead of the client's acknowledgements.
//
// OpenSSH's client offers a window of 2 MiB, and takes all that is sent into a buffer which it
// copies whole to grow it by each packet. Filling that window costs it a fifth of a second, and
// gains nothing unless the client is far away. So the lead is kept to what the round trip needs.
// That is only thrift: a client that stops acknowledging gets its whole window after all.
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    LEAD_LEAST_BYTES = 384 * 1024,
    LEAD_BYTES_PER_US = 1000, // more than any client decrypts
    LEAD_PATIENCE_MS = 100,   // for an acknowledgement, while output is held back
    LEAD_UNLIMITED = -1,      // as a round trip
};

// It starts zeroed.
typedef struct {
    uint32_t widest; // the window with nothing under way
    int64_t held_ms; // when output was first held back since any went, or 0
    bool lifted;
} lead_t;

// How much of `length` to send now, within `window`. While `held_ms` is set, ask again in time.
size_t lead_allow(lead_t *lead, size_t length, uint32_t window, int64_t round_trip_us,
                  int64_t now_ms);
