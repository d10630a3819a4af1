// Durations and sizes as people write and read them.
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    char text[40];
} quantity_t;

// Go's syntax: "90s", "1h30m", "1.5h", "300ms", "0". It is never negative, and a part of a
// millisecond counts as a whole one.
bool duration_parse(const char *text, int64_t *ms);
// The shortest form that duration_parse() reads back: "1h30m", "1.5s", "300ms".
quantity_t duration_format(int64_t ms);
// The two largest units, as in an uptime: "3d 4h", "2h 30m", "5m", "45s".
quantity_t duration_format_rough(int64_t ms);

// Bytes, or a number with K, M, G or T in either case and an optional "B" or "iB": "5G", "2048M",
// "1.5 GiB". Every unit is a power of 1024.
bool size_parse(const char *text, int64_t *bytes);
// "512 B", "2.1 GB", in powers of 1024.
quantity_t size_format(int64_t bytes);
