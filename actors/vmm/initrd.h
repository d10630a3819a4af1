// The initramfs of one boot: the image's kernel modules, and our own init.
#pragma once

#include "base/err.h"

// The most that either part may hold. The kernel unpacks both into the guest's memory.
#define INITRD_PART_MAX (64 * MIB)

// Writes to `path` the cpio archive `modules`, then another that holds the file `init` as /init.
bool initrd_write(const char *path, const char *modules, const char *init, err_t *err);
