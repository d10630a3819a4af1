// Runs a program of the user's that prints a secret.
#pragma once

#include <stdint.h>

#include "base/buf.h"
#include "base/err.h"

// `input` must fit a pipe. Nothing that the program prints gets into `err`.
bool helper_run(const char *const *argv, const char *input, int64_t deadline_ms, buf_t *output,
                err_t *err);
