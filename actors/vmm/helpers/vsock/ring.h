// The device's side of one split virtqueue.
//
// The guest may rewrite the ring at any moment, so each value is read once, into our own memory,
// and checked there. The first violation sets `fault`, and the ring is empty from then on.
// Chains are finished in the order offered, so one position serves both halves of the ring.
#pragma once

#include <sys/uio.h>

#include "actors/vmm/helpers/vsock/memory.h"

enum {
    RING_SIZE_MAX = 1024, // QEMU's own limit; it offers 128
    CHAIN_PARTS_MAX = 64, // Linux uses at most 18
};

// One buffer of the guest's. The parts are known to lie in guest memory; their content may change.
typedef struct {
    uint16_t head;
    size_t length, count;
    struct iovec parts[CHAIN_PARTS_MAX];
} chain_t;

typedef struct {
    uint32_t size;
    uint64_t descriptors, available, used; // addresses in QEMU
    bool event_index;                      // whether VIRTIO_RING_F_EVENT_IDX was agreed
} ring_layout_t;

typedef struct {
    uint16_t position; // how many chains were finished, modulo 65536
    int call_fd;       // an eventfd that interrupts the guest, or -1
    const char *fault;

    // The rest is private.
    const memory_t *memory;
    ring_layout_t layout;
    volatile struct vring_desc *descriptors;
    volatile struct vring_avail *available;
    volatile struct vring_used *used;
    uint16_t published;
    bool withheld;
} ring_t;

// Finds the ring in `memory`, to go on from `position`. Call it again when the memory changes.
void ring_attach(ring_t *self, const memory_t *memory, const ring_layout_t *layout);

// Gets the chain that has `ahead` unfinished ones before it. It must be all `writable` or all not.
bool ring_peek(ring_t *self, size_t ahead, bool writable, chain_t *chain);
// Gives back the oldest chain, with `written` bytes in it.
void ring_finish(ring_t *self, const chain_t *chain, size_t written);
// Shows the guest the finished chains, and interrupts it if it asks. False if there were none.
bool ring_publish(ring_t *self);
// Sends the interrupt that the last ring_publish() left out, if it did.
void ring_remind(ring_t *self);
// Whether no chain is on offer. If so, the guest has been asked to kick for the next.
bool ring_run_dry(ring_t *self);

// Puts in `parts` at most `length` bytes of a chain from `offset` on, and returns how many parts.
size_t chain_slice(const chain_t *chain, size_t offset, size_t length, struct iovec *parts);
