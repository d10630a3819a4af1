// A guest's RAM, and its side of a virtqueue. Like the tests, it assumes a little-endian host.
#pragma once

#include <linux/virtio_ring.h>

#include "actors/vmm/helpers/vsock/ring.h"

enum {
    RAM_SIZE = 8 << 20,
    RAM_ADDRESS = 0x100000,
    RAM_QEMU_ADDRESS = 0x40000000,
    QUEUE_SIZE = 64,
    QUEUE_CHAINS = QUEUE_SIZE / 2, // each has a descriptor for the header and one for the payload
    BUFFER_SIZE = 66 * 1024,
};

typedef struct {
    int fd;
    char *bytes;
    region_t region;
} ram_t;

typedef struct {
    ram_t *ram;
    struct vring vring;
    ring_layout_t layout;
    size_t buffers; // where they start in RAM
    uint16_t collected;
} queue_t;

void ram_open(ram_t *self);
void ram_close(ram_t *self);

// Lays out an empty queue in the first or second half of RAM, as if `position` chains had passed.
void queue_init(queue_t *self, ram_t *ram, size_t half, uint16_t position);
// The buffer that the next queue_offer() hands over.
char *queue_next_buffer(const queue_t *self);
// Offers it as two descriptors of these lengths, and returns the first.
struct vring_desc *queue_offer(queue_t *self, uint32_t first, uint32_t second, bool writable);
// The next buffer that the device gave back, or NULL.
char *queue_collect(queue_t *self, uint32_t *written);
// How many chains were offered and not collected.
size_t queue_in_flight(const queue_t *self);
