// The rules for names that people choose.
#pragma once

#include "base/err.h"

enum {
    NAME_LENGTH_MAX = 63
};

// Fails with ERR_INVALID_SHED_NAME. A name that passes is safe as a path segment and a host name.
bool name_check_shed(const char *name, err_t *err);
// The same rule, but it fails with ERR_INVALID_SNAPSHOT_NAME.
bool name_check_snapshot(const char *name, err_t *err);
// Fails with ERR_INVALID_SESSION_NAME. A name that passes is safe in a path, a shell and tmux.
bool name_check_session(const char *name, err_t *err);
