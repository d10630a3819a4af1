// A container's root: the same two disks as a VM's, on loop devices, under an overlay.
//
// Both are mounted with the guest's ids mapped, so the upper holds what a VM would have written.
// A loop device lets go of its file when the last mount ends, and until then it keeps the lock that
// was taken on the upper. So the lock tells whether that disk is mounted, in any namespace.
#pragma once

#include "actors/vmm/container/supervisor/spaces.h"

typedef struct {
    int fd, number;
} loop_t;

typedef struct {
    loop_t lower, upper;
} rootfs_t;

// Fails if the upper is mounted already.
bool rootfs_attach(const char *lower, const char *upper, rootfs_t *rootfs, err_t *err);
// Mounts the overlay on `target`.
bool rootfs_mount(rootfs_t *rootfs, const spaces_t *spaces, const char *target, err_t *err);
// Whether the open loop device has that file behind it.
bool rootfs_loop_holds(int device, const char *file);
// Waits for the kernel to finish with the upper of a container that has ended, and thaws it if it
// was left frozen.
bool rootfs_await_unmounted(const char *upper, err_t *err);
