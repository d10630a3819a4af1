// The question before a command destroys something, and the --force that skips it.
#pragma once

#include "base/args.h"

// Fails if the question would be needed and cannot be asked. Call it before any other work.
bool consent_possible(const args_t *args, err_t *err);
// A no is not an error, and has been reported.
bool consent_given(const args_t *args, const char *format, ...) PRINTF_LIKE(2, 3);
