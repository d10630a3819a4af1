// Starts a daemon so that it is there for a shed's first command, long before systemd is.
//
// The installer forks an early copy. When the unit starts, its process is handed that copy's
// listening socket, and the copy exits once it is idle. Without systemd, the copy stays.
#pragma once

#include "extensions/guest/extension.h"

// For the installer, as root. The socket is listening on return.
bool service_start_early(const extension_t *extension, const account_t *user, err_t *err);

// Runs `work` on a thread of its own, which an early copy waits for before it exits. False if too
// many run.
bool service_spawn(void (*work)(void *context), void *context);
