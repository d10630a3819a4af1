// A file of lines that takes bounded room: when it is full it becomes PATH.1, that PATH.2, and so
// on.
#pragma once

#include "base/buf.h"
#include "base/err.h"

#define JOURNAL_FILE_MAX (8 * MIB)

enum {
    JOURNAL_OLDER_FILES = 3
};

// Appends whole lines durably, or nothing.
bool journal_append(const char *path, const buf_t *lines, err_t *err);
// The same, but they outlast only the process, and not a power cut.
bool journal_append_unflushed(const char *path, const buf_t *lines, err_t *err);
