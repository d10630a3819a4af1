// Lines on stderr, each written whole and cleaned of control characters.
#pragma once

#include "base/mem.h"

typedef enum {
    LOG_LEVEL_DEBUG,
    LOG_LEVEL_INFO,
    LOG_LEVEL_WARN,
    LOG_LEVEL_ERROR,
} log_level_t;

// Call before any thread starts. The default is info.
void log_set_level(log_level_t level);
// Names the calling thread in its lines. `name` must outlive the thread.
void log_set_source(const char *name);
void log_line(log_level_t level, const char *format, ...) PRINTF_LIKE(2, 3);

#define log_debug(...) log_line(LOG_LEVEL_DEBUG, __VA_ARGS__)
#define log_info(...) log_line(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_warn(...) log_line(LOG_LEVEL_WARN, __VA_ARGS__)
#define log_error(...) log_line(LOG_LEVEL_ERROR, __VA_ARGS__)
