// A log file that a guest cannot grow without limit.
#pragma once

#include "base/err.h"

// When the log would pass the first size, it is cut to the whole lines in its last
// CONSOLE_LOG_KEEP.
#define CONSOLE_LOG_MAX (4 * MIB)
#define CONSOLE_LOG_KEEP (2 * MIB)

// Opens the log, creating it private to its owner. What it holds stays.
int console_log_open(const char *path, err_t *err);
// Adds at most CONSOLE_LOG_KEEP bytes, or fails with errno set.
bool console_log_append(int fd, const void *bytes, size_t length);
// Cuts a log to its last `keep` bytes, in place, so that its writer can go on.
bool console_log_cut(const char *path, size_t keep, err_t *err);
// Appends all that `input` gives until its end. What the disk refuses is dropped, because a guest
// stalls when its console does.
bool console_log_drain(int fd, int input, err_t *err);
