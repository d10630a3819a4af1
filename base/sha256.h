// SHA-256, as lower-case hex.
#pragma once

#include <stdint.h>

#include "base/err.h"

enum {
    SHA256_HEX_LENGTH = 64
};

typedef struct {
    char hex[SHA256_HEX_LENGTH + 1];
} sha256_t;

sha256_t sha256_bytes(const void *bytes, size_t length);
// Reads the file in pieces, so its size does not matter.
bool sha256_file(const char *path, sha256_t *sum, err_t *err);
// Takes exactly 64 lower-case hex digits. `hex` may be NULL.
bool sha256_parse(const char *hex, sha256_t *sum);
