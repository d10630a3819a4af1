// QEMU stops the rings in the same way for a pause of the VM as for a reset by the guest. The next
// start tells them apart: after a pause, each ring goes on from the position where it stopped.
#include "actors/vmm/helpers/vsock/vhost.h"

#include <endian.h>
#include <errno.h>
#include <linux/virtio_config.h>
#include <linux/virtio_ring.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include "actors/vmm/helpers/vsock/packet.h"
#include "base/buf.h"

#define BIT(number) (UINT64_C(1) << (number))

enum {
    VERSION_MASK = 3,
    RING_INDEX_MASK = 0xff, // of the number that comes with an eventfd
};

typedef struct {
    ring_t ring;
    ring_layout_t layout;
    ev_io kick; // active while the ring is started
    bool enabled;
} queue_t;

struct vhost {
    struct ev_loop *loop;
    device_t *device;
    ev_io reader;
    err_t failure;
    uint64_t features;
    memory_t memory;
    queue_t queues[VHOST_RINGS];

    // The message that is arriving.
    vhost_header_t header;
    vhost_payload_t payload;
    size_t received, fd_count;
    int fds[MEMORY_REGIONS_MAX];
};

static bool reply(vhost_t *self, size_t size, err_t *err)
{
    vhost_header_t header = {self->header.request, VHOST_VERSION | VHOST_FLAG_REPLY,
                             (uint32_t)size};
    struct iovec parts[] = {{&header, sizeof header}, {&self->payload, size}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = ARRAY_LEN(parts)};
    // QEMU waits for each reply, so the socket has room. If it has left, the next read tells.
    ssize_t count = sendmsg(self->reader.fd, &message, MSG_NOSIGNAL);
    if (count == (ssize_t)(sizeof header + size) || (count < 0 && errno == EPIPE))
        return true;
    return err_errno(err, "cannot reply");
}

static bool reply_number(vhost_t *self, uint64_t number, err_t *err)
{
    self->payload.number = number;
    return reply(self, sizeof number, err);
}

static void on_kick(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    eventfd_t count;
    eventfd_read(watcher->fd, &count);
}

static void stop_queue(vhost_t *self, queue_t *queue)
{
    if (!ev_is_active(&queue->kick))
        return;
    autoclose int fd = queue->kick.fd;
    ev_io_stop(self->loop, &queue->kick);
}

static bool set_table(vhost_t *self, err_t *err)
{
    size_t count = self->payload.table.count;
    if (count != self->fd_count ||
        self->header.size < offsetof(vhost_payload_t, table.regions) + count * sizeof(region_t))
        return err_set(err, "it lacks a region or a descriptor");
    memory_clear(&self->memory);
    for (size_t i = 0; i < count; i++) {
        if (!memory_add(&self->memory, &self->payload.table.regions[i], self->fds[i], err))
            return false;
    }
    return true;
}

static bool get_config(vhost_t *self, err_t *err)
{
    struct virtio_vsock_config config = {.guest_cid = htole64(GUEST_CID)};
    size_t offset = self->payload.config.offset, size = self->payload.config.size;
    // An empty reply is how the protocol refuses.
    if (offset > sizeof config || size > sizeof config - offset)
        return reply(self, 0, err);
    memcpy(self->payload.config.bytes, (char *)&config + offset, size);
    return reply(self, offsetof(vhost_payload_t, config.bytes) + size, err);
}

static bool obey_for_queue(vhost_t *self, uint64_t index, err_t *err)
{
    if (index >= VHOST_RINGS)
        return err_set(err, "there is no ring %u", (unsigned)index);
    queue_t *queue = &self->queues[index];
    vhost_payload_t *payload = &self->payload;
    switch (self->header.request) {
    case VHOST_SET_VRING_NUM:
        queue->layout.size = payload->state.value;
        return true;
    case VHOST_SET_VRING_ADDR:
        queue->layout.descriptors = payload->addresses.descriptors;
        queue->layout.available = payload->addresses.available;
        queue->layout.used = payload->addresses.used;
        return true;
    case VHOST_SET_VRING_BASE:
        if (payload->state.value != queue->ring.position)
            device_reset(self->device);
        queue->ring.position = (uint16_t)payload->state.value;
        return true;
    case VHOST_GET_VRING_BASE:
        stop_queue(self, queue);
        payload->state.value = queue->ring.position;
        return reply(self, sizeof payload->state, err);
    case VHOST_SET_VRING_ENABLE:
        queue->enabled = payload->state.value != 0;
        return true;
    case VHOST_SET_VRING_KICK:
        if (self->fd_count != 1)
            return err_set(err, "a ring without an eventfd would have to be polled");
        stop_queue(self, queue);
        ev_io_init(&queue->kick, on_kick, fd_take(&self->fds[0]), EV_READ);
        ev_io_start(self->loop, &queue->kick);
        return true;
    case VHOST_SET_VRING_CALL:
        fd_close(&queue->ring.call_fd);
        if (self->fd_count > 0)
            queue->ring.call_fd = fd_take(&self->fds[0]);
        return true;
    default: // faults go to the log, not to the eventfd of VHOST_SET_VRING_ERR
        return true;
    }
}

static bool obey(vhost_t *self, err_t *err)
{
    switch (self->header.request) {
    case VHOST_GET_FEATURES:
        return reply_number(self,
                            BIT(VIRTIO_F_VERSION_1) | BIT(VIRTIO_RING_F_EVENT_IDX) |
                                BIT(VHOST_F_PROTOCOL_FEATURES),
                            err);
    case VHOST_SET_FEATURES:
        self->features = self->payload.number;
        return true;
    case VHOST_GET_PROTOCOL_FEATURES:
        return reply_number(self, BIT(VHOST_PROTOCOL_F_CONFIG), err);
    case VHOST_SET_PROTOCOL_FEATURES:
    case VHOST_SET_OWNER:
    case VHOST_RESET_OWNER:
        return true;
    case VHOST_SET_MEM_TABLE:
        return set_table(self, err);
    case VHOST_GET_CONFIG:
        return get_config(self, err);
    case VHOST_SET_VRING_NUM:
    case VHOST_SET_VRING_ADDR:
    case VHOST_SET_VRING_BASE:
    case VHOST_GET_VRING_BASE:
    case VHOST_SET_VRING_ENABLE:
        return obey_for_queue(self, self->payload.state.index, err);
    case VHOST_SET_VRING_KICK:
    case VHOST_SET_VRING_CALL:
    case VHOST_SET_VRING_ERR:
        return obey_for_queue(self, self->payload.number & RING_INDEX_MASK, err);
    default:
        return err_set(err, "it is not supported");
    }
}

// Any message may move a ring or the memory under it, so the rings are found anew after each.
static void start_if_ready(vhost_t *self)
{
    bool needs_enabling = self->features & BIT(VHOST_F_PROTOCOL_FEATURES);
    for (size_t i = 0; i < VHOST_RINGS; i++) {
        queue_t *queue = &self->queues[i];
        if (!ev_is_active(&queue->kick) || (needs_enabling && !queue->enabled))
            return;
        queue->layout.event_index = self->features & BIT(VIRTIO_RING_F_EVENT_IDX);
        ring_attach(&queue->ring, &self->memory, &queue->layout);
    }
    device_start(self->device, &self->queues[VHOST_RING_TO_GUEST].ring,
                 &self->queues[VHOST_RING_FROM_GUEST].ring);
}

static void forget_message(vhost_t *self)
{
    while (self->fd_count > 0)
        fd_close(&self->fds[--self->fd_count]);
    self->received = 0;
    self->header = (vhost_header_t){0};
    memset(&self->payload, 0, sizeof self->payload);
}

static void keep_descriptors(vhost_t *self, const struct cmsghdr *control)
{
    if (!control || control->cmsg_level != SOL_SOCKET || control->cmsg_type != SCM_RIGHTS)
        return;
    for (size_t at = 0; CMSG_LEN(at + sizeof(int)) <= control->cmsg_len; at += sizeof(int)) {
        autoclose int fd = -1;
        memcpy(&fd, CMSG_DATA(control) + at, sizeof fd);
        if (self->fd_count < ARRAY_LEN(self->fds))
            self->fds[self->fd_count++] = fd_take(&fd);
    }
}

// Never reads past the message's end, so that descriptors stay with their message.
static ssize_t receive_some(vhost_t *self)
{
    struct iovec part;
    if (self->received < sizeof self->header) {
        part = (struct iovec){(char *)&self->header + self->received,
                              sizeof self->header - self->received};
    } else {
        size_t offset = self->received - sizeof self->header;
        part = (struct iovec){(char *)&self->payload + offset, self->header.size - offset};
    }
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof self->fds)];
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    ssize_t count = recvmsg(self->reader.fd, &message, MSG_CMSG_CLOEXEC);
    if (count > 0) {
        self->received += (size_t)count;
        keep_descriptors(self, CMSG_FIRSTHDR(&message));
    }
    return count;
}

// False once the conversation is over.
static bool converse(vhost_t *self, err_t *err)
{
    ssize_t count = receive_some(self);
    if (count <= 0)
        return io_would_block(count);
    if (self->received < sizeof self->header)
        return true;
    if ((self->header.flags & VERSION_MASK) != VHOST_VERSION ||
        self->header.size > sizeof self->payload)
        return err_set(err, "QEMU sent a vhost-user message of an unknown version or size");
    if (self->received < sizeof self->header + self->header.size)
        return true;
    device_stop(self->device);
    if (!obey(self, err))
        return err_wrap(err, "cannot obey QEMU's vhost-user request %u", self->header.request);
    forget_message(self);
    start_if_ready(self);
    return true;
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    vhost_t *self = watcher->data;
    if (converse(self, &self->failure))
        return;
    device_stop(self->device);
    ev_io_stop(loop, watcher);
    ev_break(loop, EVBREAK_ALL);
}

vhost_t *vhost_new(struct ev_loop *loop, int fd, device_t *device)
{
    vhost_t *self = xcalloc(1, sizeof *self);
    self->loop = loop;
    self->device = device;
    for (size_t i = 0; i < VHOST_RINGS; i++)
        self->queues[i].ring.call_fd = -1;
    ev_io_init(&self->reader, on_readable, fd, EV_READ);
    self->reader.data = self;
    ev_io_start(loop, &self->reader);
    return self;
}

void vhost_destroy(vhost_t **owned)
{
    vhost_t *self = *owned;
    if (!self)
        return;
    device_stop(self->device);
    ev_io_stop(self->loop, &self->reader);
    for (size_t i = 0; i < VHOST_RINGS; i++) {
        stop_queue(self, &self->queues[i]);
        fd_close(&self->queues[i].ring.call_fd);
    }
    forget_message(self);
    memory_clear(&self->memory);
    free_at(owned);
}

const char *vhost_failure(const vhost_t *self)
{
    return self->failure.text[0] ? self->failure.text : NULL;
}
