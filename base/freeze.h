// Holds a filesystem still, on behalf of whoever is at the other end of a socket.
//
//     asker: <limit in ms>      holder: FROZEN, or ERR <reason>
//     asker: THAW               holder: HELD
//
// The holder also thaws at the limit, at SIGTERM, and when the socket closes, so an asker that
// dies leaves nothing frozen. It says HELD only if the freeze lasted until it was asked to thaw.
#pragma once

#include <stdint.h>

#include "base/err.h"

// The command that leads to a holder on the agent's port 1028.
#define FREEZE_COMMAND "FREEZE"

enum {
    FREEZE_LIMIT_MAX_MS = 2 * 60 * 60 * 1000
};

// Returns a descriptor of any file of the filesystem, or -1.
typedef int freeze_open_fn(const void *context, err_t *err);

// The holder's side, for a process of its own with every signal blocked.
void freeze_serve(int link, freeze_open_fn *open_filesystem, const void *context);
// For the parent of a holder that was killed.
void freeze_undo(freeze_open_fn *open_filesystem, const void *context);

// The asker's side. Freezing first writes out all that is cached, which can take minutes.
bool freeze_begin(int link, int64_t limit_ms, bool (*cancelled)(void *context), void *context,
                  err_t *err);
// Tells whether the filesystem has been frozen ever since freeze_begin().
bool freeze_end(int link);
