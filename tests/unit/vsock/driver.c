#include "tests/unit/vsock/driver.h"

#include <sys/mman.h>
#include <unistd.h>

#include "tests/unit/unit.h"

enum {
    PAGE = 4096
};

void ram_open(ram_t *self)
{
    self->fd = memfd_create("ram", MFD_CLOEXEC);
    assert_int_equal(ftruncate(self->fd, RAM_SIZE), 0);
    self->bytes = mmap(NULL, RAM_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, self->fd, 0);
    assert_true(self->bytes != MAP_FAILED);
    self->region = (region_t){RAM_ADDRESS, RAM_SIZE, RAM_QEMU_ADDRESS, 0};
}

void ram_close(ram_t *self)
{
    munmap(self->bytes, RAM_SIZE);
    fd_close(&self->fd);
}

static uint64_t qemu_address_of(const ram_t *ram, const void *place)
{
    return RAM_QEMU_ADDRESS + (uint64_t)((const char *)place - ram->bytes);
}

void queue_init(queue_t *self, ram_t *ram, size_t half, uint16_t position)
{
    size_t start = half * RAM_SIZE / 2;
    *self = (queue_t){.ram = ram, .buffers = start + 2 * (size_t)PAGE, .collected = position};
    memset(ram->bytes + start, 0, self->buffers - start);
    vring_init(&self->vring, QUEUE_SIZE, ram->bytes + start, PAGE);
    self->vring.avail->idx = self->vring.used->idx = position;
    self->layout = (ring_layout_t){.size = QUEUE_SIZE,
                                   .descriptors = qemu_address_of(ram, self->vring.desc),
                                   .available = qemu_address_of(ram, self->vring.avail),
                                   .used = qemu_address_of(ram, self->vring.used),
                                   .event_index = true};
}

static size_t buffer_of(const queue_t *self, uint16_t position)
{
    return self->buffers + (size_t)(position % QUEUE_CHAINS) * BUFFER_SIZE;
}

char *queue_next_buffer(const queue_t *self)
{
    return self->ram->bytes + buffer_of(self, self->vring.avail->idx);
}

struct vring_desc *queue_offer(queue_t *self, uint32_t first, uint32_t second, bool writable)
{
    uint16_t position = self->vring.avail->idx;
    uint16_t head = position % QUEUE_CHAINS * 2;
    uint16_t flags = writable ? VRING_DESC_F_WRITE : 0;
    uint64_t address = RAM_ADDRESS + buffer_of(self, position);
    struct vring_desc *pair = &self->vring.desc[head];
    pair[0] = (struct vring_desc){address, first, flags | VRING_DESC_F_NEXT, head + 1};
    pair[1] = (struct vring_desc){address + first, second, flags, 0};
    self->vring.avail->ring[position % QUEUE_SIZE] = head;
    self->vring.avail->idx++;
    return pair;
}

char *queue_collect(queue_t *self, uint32_t *written)
{
    if (self->collected == self->vring.used->idx)
        return NULL;
    struct vring_used_elem entry = self->vring.used->ring[self->collected % QUEUE_SIZE];
    assert_int_equal(entry.id, self->collected % QUEUE_CHAINS * 2);
    *written = entry.len;
    return self->ram->bytes + buffer_of(self, self->collected++);
}

size_t queue_in_flight(const queue_t *self)
{
    return (uint16_t)(self->vring.avail->idx - self->collected);
}
