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
// The same without waiting for the disk: they outlast a power cut once the journal is flushed.
bool journal_extend(const char *path, const buf_t *lines, err_t *err);
bool journal_flush(const char *path, err_t *err);
