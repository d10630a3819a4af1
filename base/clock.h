// Time: a steady clock for deadlines, and the wall clock as RFC 3339 text.
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define SECOND_MS INT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)

typedef struct {
    char text[40];
} timestamp_t;

int64_t clock_steady_us(void);
int64_t clock_steady_ms(void);
// In libev's unit. Its own ev_now() is the wall clock, which can jump.
double clock_steady_s(void);
// Microseconds since 1970.
int64_t clock_wall_us(void);
// What is left until a time on the steady clock, as poll(2) takes it: never negative.
int clock_ms_until(int64_t deadline_ms);

// In UTC, with a fraction only if `wall_us` has one.
timestamp_t timestamp_format(int64_t wall_us);
// Takes any fraction and any offset.
bool timestamp_parse(const char *text, int64_t *wall_us);
