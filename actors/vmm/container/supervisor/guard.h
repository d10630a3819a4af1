// Keeps a guest from making a setuid or setgid file, or one with capabilities, in a host directory
// whose owner is privileged. On such a mount the guest's user is that owner, and the kernel has no
// mount flag that forbids it.
//
// The container's seccomp profile sends the guard every call that might: a chmod with those bits, a
// setxattr of a capability's size, and a new mount with options, since an overlay copies modes to
// its upper. All else runs at full speed. The guest could change a path once it had been checked,
// so the guard never lets such a call go on. It makes the call itself, as the caller, on the very
// file that it checked.
#pragma once

#include "actors/vmm/container/supervisor/binds.h"

// runc hands the filter's descriptor to whoever listens here.
#define GUARD_SOCKET STAGE "/guard.sock"

// Starts the guard's process, before runc. If it ends, the container must.
bool guard_start(const binds_t *binds, err_t *err);
