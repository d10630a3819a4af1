// A VM's root: its own ext4 upper, overlaid on the image's erofs.
#pragma once

#include "base/err.h"

// The NN of "SHED-INIT-NN", and the `code` of the errors here.
typedef enum {
    BOOT_NO_KERNEL_SUPPORT = 1,
    BOOT_NO_LOWER = 2,
    BOOT_LOWER_MOUNT = 3,
    BOOT_OVERLAY = 4,
    BOOT_NO_UPPER = 5,
    BOOT_CORRUPT_UPPER = 6,
    BOOT_UPPER_MOUNT = 8,
    BOOT_SWITCH_ROOT = 9,
} boot_failure_t;

// Mounts the two devices, either of which may be NULL if it was not named, and makes their overlay
// the caller's root.
bool disks_enter_root(const char *lower, const char *upper, err_t *err);
// Mounts an erofs of the running kernel's modules where modprobe looks for them.
bool disks_mount_modules(const char *device, err_t *err);
