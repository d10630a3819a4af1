// The one place that reads a text file as people save it.
//
// UTF-8, UTF-16 and UTF-32, with or without a byte-order mark and with any line ends, all come out
// as UTF-8 with "\n" line ends and no NUL. A legacy code page cannot be told from another, so it
// is an error that names the file and the line.
#pragma once

#include "base/err.h"

// Reads a file of at most `limit` bytes. errno is ENOENT only if it is missing.
char *textfile_read(const char *path, size_t limit, err_t *err);
// The same for bytes from elsewhere, which errors call `name`.
char *textfile_decode(const char *name, const char *bytes, size_t length, err_t *err);
