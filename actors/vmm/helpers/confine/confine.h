// Takes from a per-VM helper everything that it does not need. Helpers parse what a guest sends,
// so each calls this once its descriptors are open, before it reads the first byte.
#pragma once

#include "base/err.h"

// Becomes `nobody` if root, gives up every capability and the means to gain one, and allows only
// the system calls in the NULL-terminated list (which may be NULL), beside those for memory,
// clocks, signal handlers, libev, exiting, and reading, writing and closing open descriptors. Any
// other call fails with ENOSYS, which is what makes a newer C library fall back to an older call.
//
// A name that this processor lacks, such as "open" on arm64, is skipped; a misspelt one is an
// error. These names allow part of a call:
//   "socket:inet"   socket(2) for IPv4 and IPv6
//   "read:FILE"     openat(2) that can neither write, create nor truncate; and where the kernel
//                   has Landlock, only in the folders of such files (see landlock.h)
//   "ioctl:unread"  ioctl(2) with FIONREAD
//
// The process must have one thread. If this fails, exit.
bool confine(const char *const *syscalls, err_t *err);
