#include "actors/vmm/helpers/vsock/ring.h"

#include <endian.h>
#include <linux/virtio_ring.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/param.h>

static bool fail(ring_t *self, const char *fault)
{
    self->fault = fault;
    return false;
}

static void *locate(ring_t *self, uint64_t address, size_t length, size_t alignment)
{
    void *place = memory_at_qemu(self->memory, address, length);
    if (!place || (uintptr_t)place % alignment != 0)
        fail(self, "a ring is misaligned or lies outside its memory");
    return place;
}

void ring_attach(ring_t *self, const memory_t *memory, const ring_layout_t *layout)
{
    *self = (ring_t){.position = self->position,
                     .published = self->position,
                     .withheld = self->withheld,
                     .call_fd = self->call_fd,
                     .memory = memory,
                     .layout = *layout};
    size_t size = layout->size;
    if (size == 0 || size > RING_SIZE_MAX || !powerof2(size)) {
        fail(self, "a ring's size is not a power of two up to 1024");
        return;
    }
    // Each half has flags and an index before its entries, and an event index behind them.
    size_t frame = (layout->event_index ? 3 : 2) * sizeof(uint16_t);
    self->descriptors =
        locate(self, layout->descriptors, size * sizeof(struct vring_desc), VRING_DESC_ALIGN_SIZE);
    self->available =
        locate(self, layout->available, frame + size * sizeof(uint16_t), VRING_AVAIL_ALIGN_SIZE);
    self->used = locate(self, layout->used, frame + size * sizeof(struct vring_used_elem),
                        VRING_USED_ALIGN_SIZE);
}

static size_t count_offered(ring_t *self)
{
    if (self->fault)
        return 0;
    uint16_t count = le16toh(self->available->idx) - self->position;
    atomic_thread_fence(memory_order_acquire);
    if (count <= self->layout.size)
        return count;
    fail(self, "it offered more buffers than the ring holds");
    return 0;
}

// A buffer that crosses from one region into the next takes a part for each.
static bool add_buffer(ring_t *self, chain_t *chain, uint64_t address, size_t length)
{
    while (length > 0) {
        size_t fitting = length;
        void *place = memory_at_guest(self->memory, address, &fitting);
        if (!place)
            return fail(self, "a buffer lies outside its memory");
        if (chain->count == CHAIN_PARTS_MAX)
            return fail(self, "a buffer has too many parts");
        chain->parts[chain->count++] = (struct iovec){place, fitting};
        chain->length += fitting;
        address += fitting;
        length -= fitting;
    }
    return true;
}

bool ring_peek(ring_t *self, size_t ahead, bool writable, chain_t *chain)
{
    if (count_offered(self) <= ahead)
        return false;
    uint16_t index = le16toh(self->available->ring[(self->position + ahead) % self->layout.size]);
    chain->head = index;
    chain->length = chain->count = 0;
    for (size_t links = 0; links < CHAIN_PARTS_MAX; links++) {
        if (index >= self->layout.size)
            return fail(self, "a descriptor's index is out of range");
        volatile struct vring_desc *descriptor = &self->descriptors[index];
        uint16_t flags = le16toh(descriptor->flags);
        if (flags & VRING_DESC_F_INDIRECT)
            return fail(self, "a descriptor is indirect, which was not agreed");
        if (((flags & VRING_DESC_F_WRITE) != 0) != writable)
            return fail(self, "a buffer points the wrong way");
        if (!add_buffer(self, chain, le64toh(descriptor->addr), le32toh(descriptor->len)))
            return false;
        if (!(flags & VRING_DESC_F_NEXT))
            return true;
        index = le16toh(descriptor->next);
    }
    return fail(self, "a chain of descriptors loops or is too long");
}

void ring_finish(ring_t *self, const chain_t *chain, size_t written)
{
    volatile struct vring_used_elem *entry =
        &self->used->ring[self->position++ % self->layout.size];
    entry->id = htole32(chain->head);
    entry->len = htole32((uint32_t)written);
}

static bool wants_interrupt(const ring_t *self)
{
    if (!self->layout.event_index)
        return !(le16toh(self->available->flags) & VRING_AVAIL_F_NO_INTERRUPT);
    uint16_t event = le16toh(self->available->ring[self->layout.size]);
    return vring_need_event(event, self->position, self->published);
}

bool ring_publish(ring_t *self)
{
    if (self->published == self->position)
        return false;
    atomic_thread_fence(memory_order_release);
    self->used->idx = htole16(self->position);
    atomic_thread_fence(memory_order_seq_cst);
    self->withheld = true;
    if (wants_interrupt(self))
        ring_remind(self);
    self->published = self->position;
    return true;
}

void ring_remind(ring_t *self)
{
    if (self->withheld && self->call_fd >= 0 && eventfd_write(self->call_fd, 1) == 0)
        self->withheld = false;
}

bool ring_run_dry(ring_t *self)
{
    if (count_offered(self) > 0)
        return false;
    if (self->fault || !self->layout.event_index)
        return true;
    *(volatile uint16_t *)&self->used->ring[self->layout.size] = htole16(self->position);
    // A chain that was offered just before the request brings no kick.
    atomic_thread_fence(memory_order_seq_cst);
    return count_offered(self) == 0;
}

size_t chain_slice(const chain_t *chain, size_t offset, size_t length, struct iovec *parts)
{
    size_t count = 0;
    for (size_t i = 0; i < chain->count && length > 0; i++) {
        const struct iovec *part = &chain->parts[i];
        size_t skipped = MIN(offset, part->iov_len);
        size_t taken = MIN(length, part->iov_len - skipped);
        if (taken > 0)
            parts[count++] = (struct iovec){(char *)part->iov_base + skipped, taken};
        offset -= skipped;
        length -= taken;
    }
    return count;
}
