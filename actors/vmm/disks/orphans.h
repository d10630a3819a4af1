// Files in the state directory that belong to no shed, snapshot or image. These calls block.
#pragma once

#include "base/err.h"
#include "proto/server_config.h"

typedef struct {
    const char *path;
    const char *kind; // "tmp", "source", "lock" or "upper"
    const char *keep; // why it must stay, or NULL if it may go
} orphan_t;

// Whatever lock guards an orphan that may go is held during its visit.
typedef void orphan_fn(void *context, const orphan_t *orphan);

bool orphans_visit(const server_config_t *config, orphan_fn *visit, void *context, err_t *err);
