// A folder in which a disk is made, until a rename puts it in its place. These calls block.
//
// Its name is none that a shed or a snapshot can have, and it is locked while in use. So a draft
// that a crash left is known for rubbish.
#pragma once

#include "base/err.h"

typedef struct {
    char *dir;
    char *disk; // a file in it, not yet made
    int lock;
} draft_t;

#define autodraft __attribute__((cleanup(draft_end)))

// Fills a zeroed draft with a new folder in `parent`.
bool draft_begin(const char *parent, draft_t *draft, err_t *err);
// Removes whatever is left of it.
void draft_end(draft_t *draft);

bool draft_is_named(const char *name);
// Removes a folder so that a crash leaves either all of it or a draft. It needs no free space.
bool draft_discard(const char *path, err_t *err);
// Removes every draft in `parent`; for a server that is starting.
void draft_sweep(const char *parent);
