// Process 1 on a root that is ready, whatever the backend: boot.c gets a VM this far.
#pragma once

#include "agent/serve.h"
#include "base/err.h"

// Mounts what programs expect, gives the guest its name, and installs the agent. `dns` may be NULL.
// A full or read-only disk is only a warning, so that the user can get in to mend it.
bool init_prepare(const char *name, const char *id, const char *dns, err_t *err);
// Starts the agent, then becomes systemd or stays as a plain init. Returns only on failure.
void init_run(listeners_t *listeners, err_t *err);
