// The guest's RAM as this process sees it. No other file turns an address into a pointer.
#pragma once

#include <stdint.h>

#include "base/err.h"

enum {
    MEMORY_REGIONS_MAX = 8 // as many as one vhost-user message describes
};

// A region as vhost-user describes it.
typedef struct {
    uint64_t guest_address, size, qemu_address, file_offset;
} region_t;

// A zeroed memory_t is empty.
typedef struct {
    region_t regions[MEMORY_REGIONS_MAX];
    char *starts[MEMORY_REGIONS_MAX];
    size_t count;
} memory_t;

// Maps a region of `fd`, which stays the caller's.
bool memory_add(memory_t *self, const region_t *region, int fd, err_t *err);
void memory_clear(memory_t *self);

// The bytes at a guest-physical address, or NULL. `*length` is cut at the region's end.
void *memory_at_guest(const memory_t *self, uint64_t address, size_t *length);
// The bytes at an address in QEMU, or NULL unless one region holds them all.
void *memory_at_qemu(const memory_t *self, uint64_t address, size_t length);
