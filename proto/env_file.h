// The server's env_file: NAME=value lines, with nothing expanded.
#pragma once

#include "base/err.h"
#include "base/strv.h"

#define ENV_FILE_MAX (512 * KIB)
// The kernel runs nothing with a longer "NAME=value".
#define ENV_VARIABLE_MAX (128 * KIB - 1)

bool env_name_valid(const char *name);
// Adds each "NAME=value" to `env`. A missing file, and each doubtful line, adds to
// `warnings`. No message quotes the file's text.
bool env_file_load(const char *path, strv_t *env, strv_t *warnings, err_t *err);
