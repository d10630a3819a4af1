// Checks JSON text and cuts values out of it without interpreting them.
//
// A parser rewrites numbers and escapes, and refuses some that are legal. Here only the white space
// between tokens is dropped, so a value is always one line and is otherwise exactly as it was sent.
#pragma once

#include "base/err.h"

enum {
    JSON_DEPTH_MAX = 10000 // arrays and objects inside one another
};

// The one JSON value in `bytes`, without white space. The caller frees it.
char *json_scan_compact(const char *bytes, size_t length, err_t *err);
// Cuts members out of the one JSON object in `bytes`. For each of the NULL-terminated `names`,
// `values` gets its text, which the caller frees, or NULL if it is missing. The last repeat wins.
bool json_scan_pick(const char *bytes, size_t length, const char *const *names, char **values,
                    err_t *err);
