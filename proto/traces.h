// What the bundled extensions change on a guest's disk. Each change is noted in a journal before it
// is made, and the next boot undoes them all, so an extension that is no longer enabled is gone.
#pragma once

#include "base/err.h"

#define TRACES_JOURNAL "/etc/shed-extensions.undo"

// Makes a symlink, and the folders above it. Whatever else is at `path` already stays.
bool trace_link(const char *journal, const char *path, const char *target, err_t *err);
// Adds a string to the object in an existing JSON file, unless it has that key.
bool trace_setting(const char *journal, const char *path, const char *key, const char *value,
                   err_t *err);
// Takes back each change that the user has left as it was made. What fails is tried next time.
bool traces_undo(const char *journal, err_t *err);
