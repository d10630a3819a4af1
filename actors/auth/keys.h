// Reads public keys as authorized_keys has them. A key is known by its fingerprint, "SHA256:...".
#pragma once

#include "base/err.h"
#include "base/strv.h"

#define KEYS_TEXT_MAX (4 * MIB)

// Adds the fingerprint of the key on `line`, unless that is blank or a comment.
bool keys_read_line(const char *line, strv_t *keys, err_t *err);
// Does that for each line. Returns how many were unusable, and `err` tells of the first.
size_t keys_read_text(const char *text, strv_t *keys, err_t *err);
