// Mounts a share that the host serves over vsock (proto/fuse_link.h).
#pragma once

#include "base/err.h"

// Waits for the host's call, and leaves a process that carries the messages until the unmount.
bool fuse_mount(const char *tag, const char *target, unsigned long flags, err_t *err);
