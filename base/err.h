// An error for a person to read, which gathers context on its way up.
//
// A function that can fail takes an `err_t *` last and returns false, NULL or -1. Every setter
// returns false, so a failure is one line: `return err_errno(err, "cannot open %s", path);`.
#pragma once

#include "base/mem.h"

typedef struct {
    int code;        // an error_code_t from proto/errors.h; 0 is a failure of no special kind
    char text[4096]; // valid UTF-8, cut to fit
} err_t;

bool err_set(err_t *err, const char *format, ...) PRINTF_LIKE(2, 3);
bool err_code(err_t *err, int code, const char *format, ...) PRINTF_LIKE(3, 4);
bool err_vcode(err_t *err, int code, const char *format, va_list arguments) PRINTF_LIKE(3, 0);
// Ends the text with ": " and errno's description. errno is kept.
bool err_errno(err_t *err, const char *format, ...) PRINTF_LIKE(2, 3);
// Puts context and ": " before the text. The code is kept.
bool err_wrap(err_t *err, const char *format, ...) PRINTF_LIKE(2, 3);
