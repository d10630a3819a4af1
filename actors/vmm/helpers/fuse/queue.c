#include "actors/vmm/helpers/fuse/queue.h"

#include <fcntl.h>
#include <linux/vhost_types.h>
#include <linux/virtio_config.h>
#include <linux/virtio_ring.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "proto/fuse_link.h"

enum {
    SLOTS = 8,
    RING_SIZE = 2 * SLOTS, // a descriptor for each request, and one for its reply
    RING_ALIGN = 4096,
    // The first queue is for urgent requests. It must exist, and stays empty.
    QUEUES = 2,
    REQUEST_QUEUE = 1,
    VHOST_VERSION = 1,
};

typedef enum {
    GET_FEATURES = 1,
    SET_FEATURES = 2,
    SET_OWNER = 3,
    SET_MEM_TABLE = 5,
    SET_VRING_NUM = 8,
    SET_VRING_ADDR = 9,
    SET_VRING_BASE = 10,
    SET_VRING_KICK = 12,
    SET_VRING_CALL = 13,
} order_t;

typedef struct {
    uint32_t order, flags, size;
} header_t;

// To the file server this is the guest's memory, from address 0.
typedef struct {
    char rings[QUEUES][2 * RING_ALIGN];
    char buffers[RING_SIZE][FUSE_LINK_MESSAGE_MAX];
} memory_t;

struct queue {
    memory_t *memory;
    struct vring rings[QUEUES];
    int kicks[QUEUES], calls[QUEUES];
    bool busy[SLOTS];
    uint16_t submitted, finished;
};

// `fd` goes with it, unless it is -1.
static bool tell(int server, order_t order, const void *payload, uint32_t size, int fd)
{
    header_t header = {order, VHOST_VERSION, size};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)payload, size}};
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = {0};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = ARRAY_LEN(parts)};
    if (fd >= 0) {
        message.msg_control = control;
        message.msg_controllen = sizeof control;
        struct cmsghdr *rights = (struct cmsghdr *)control;
        *rights = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(CMSG_DATA(rights), &fd, sizeof fd);
    }
    return sendmsg(server, &message, MSG_NOSIGNAL) == (ssize_t)(sizeof header + size);
}

// Its answer also shows that the server has dealt with all that came before.
static bool ask_features(int server)
{
    char answer[sizeof(header_t) + sizeof(uint64_t)];
    return tell(server, GET_FEATURES, NULL, 0, -1) &&
           recv(server, answer, sizeof answer, MSG_WAITALL) == sizeof answer;
}

static bool offer_ring(queue_t *self, int server, unsigned index)
{
    struct vring *ring = &self->rings[index];
    vring_init(ring, RING_SIZE, self->memory->rings[index], RING_ALIGN);
    const struct vhost_vring_state size = {index, RING_SIZE}, base = {index, 0};
    const struct vhost_vring_addr places = {.index = index,
                                            .desc_user_addr = (uintptr_t)ring->desc,
                                            .used_user_addr = (uintptr_t)ring->used,
                                            .avail_user_addr = (uintptr_t)ring->avail};
    const uint64_t which = index;
    return self->calls[index] >= 0 && self->kicks[index] >= 0 &&
           tell(server, SET_VRING_NUM, &size, sizeof size, -1) &&
           tell(server, SET_VRING_BASE, &base, sizeof base, -1) &&
           tell(server, SET_VRING_ADDR, &places, sizeof places, -1) &&
           tell(server, SET_VRING_CALL, &which, sizeof which, self->calls[index]) &&
           tell(server, SET_VRING_KICK, &which, sizeof which, self->kicks[index]);
}

static bool introduce(queue_t *self, int server, int memory)
{
    const uint64_t features = UINT64_C(1) << VIRTIO_F_VERSION_1;
    const struct {
        uint32_t count, padding;
        uint64_t guest_address, size, own_address, offset;
    } table = {.count = 1, .size = sizeof(memory_t), .own_address = (uintptr_t)self->memory};
    return tell(server, SET_OWNER, NULL, 0, -1) && ask_features(server) &&
           tell(server, SET_FEATURES, &features, sizeof features, -1) &&
           tell(server, SET_MEM_TABLE, &table, sizeof table, memory) &&
           offer_ring(self, server, 0) && offer_ring(self, server, REQUEST_QUEUE) &&
           ask_features(server);
}

queue_t *queue_new(int server, err_t *err)
{
    autoclose int memory = memfd_create("fuse", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    void *mapped = MAP_FAILED;
    if (memory >= 0 && ftruncate(memory, sizeof(memory_t)) == 0 &&
        fcntl(memory, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW) == 0)
        mapped = mmap(NULL, sizeof(memory_t), PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    if (mapped == MAP_FAILED) {
        err_errno(err, "cannot make memory to share with the file server");
        return NULL;
    }
    queue_t *self = xcalloc(1, sizeof *self);
    self->memory = mapped;
    for (size_t i = 0; i < QUEUES; i++) {
        self->kicks[i] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
        self->calls[i] = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    }
    if (!introduce(self, server, memory)) {
        err_set(err, "the file server ended as soon as it was started");
        queue_destroy(&self);
    }
    return self;
}

void queue_destroy(queue_t **queue)
{
    if (!*queue)
        return;
    for (size_t i = 0; i < QUEUES; i++) {
        fd_close(&(*queue)->kicks[i]);
        fd_close(&(*queue)->calls[i]);
    }
    munmap((*queue)->memory, sizeof(memory_t));
    free_at(queue);
}

int queue_fd(const queue_t *self)
{
    return self->calls[REQUEST_QUEUE];
}

// The lowest, so that the others' memory is seldom touched.
static size_t free_slot(const queue_t *self)
{
    size_t slot = 0;
    while (slot < SLOTS && self->busy[slot])
        slot++;
    return slot;
}

void *queue_room(queue_t *self)
{
    size_t slot = free_slot(self);
    return slot < SLOTS ? self->memory->buffers[2 * slot] : NULL;
}

static uint64_t buffer_address(size_t index)
{
    return offsetof(memory_t, buffers) + index * FUSE_LINK_MESSAGE_MAX;
}

void queue_submit(queue_t *self, uint32_t length, uint32_t reply_room)
{
    struct vring *ring = &self->rings[REQUEST_QUEUE];
    size_t slot = free_slot(self);
    uint16_t head = (uint16_t)(2 * slot), tail = head + 1;
    self->busy[slot] = true;
    ring->desc[head] = (struct vring_desc){buffer_address(head), length, VRING_DESC_F_NEXT, tail};
    ring->desc[tail] = (struct vring_desc){buffer_address(tail), reply_room, VRING_DESC_F_WRITE, 0};
    ring->avail->ring[self->submitted++ % RING_SIZE] = head;
    __atomic_store_n(&ring->avail->idx, self->submitted, __ATOMIC_SEQ_CST);
    eventfd_write(self->kicks[REQUEST_QUEUE], 1);
}

const void *queue_finish(queue_t *self, uint32_t *length)
{
    const struct vring *ring = &self->rings[REQUEST_QUEUE];
    eventfd_t signals;
    eventfd_read(queue_fd(self), &signals);
    if (__atomic_load_n(&ring->used->idx, __ATOMIC_SEQ_CST) == self->finished)
        return NULL;
    // The file server parses what the guest sends, so its word is not taken either.
    struct vring_used_elem used = ring->used->ring[self->finished++ % RING_SIZE];
    size_t slot = used.id / 2 % SLOTS;
    self->busy[slot] = false;
    *length = used.len <= FUSE_LINK_MESSAGE_MAX ? used.len : 0;
    return self->memory->buffers[2 * slot + 1];
}
