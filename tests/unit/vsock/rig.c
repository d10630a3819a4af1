#include "tests/unit/vsock/rig.h"

#include <linux/virtio_config.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/sock.h"

enum {
    PASSES_MAX = 1000,
    NEVER_SECONDS = 3600,
};

void rig_open(rig_t *rig, const device_limits_t *limits)
{
    static const device_limits_t patient = {DEVICE_CONNECTIONS_MAX, NEVER_SECONDS, NEVER_SECONDS};
    signal(SIGPIPE, SIG_IGN);
    err_t err;
    *rig = (rig_t){.loop = ev_loop_new(EVBACKEND_EPOLL), .path = unit_path("vsock.sock")};
    rig->listener = sock_listen_unix(rig->path, &err);
    assert_true(rig->listener >= 0);
    int pair[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), 0);
    rig->qemu_fd = pair[0];
    rig->vhost_fd = pair[1];
    rig->device = device_new(rig->loop, rig->listener, limits ? limits : &patient, &err);
    rig->vhost = vhost_new(rig->loop, rig->vhost_fd, rig->device);
    ram_open(&rig->ram);
    for (size_t i = 0; i < VHOST_RINGS; i++) {
        rig->kicks[i] = eventfd(0, EFD_NONBLOCK);
        rig->calls[i] = eventfd(0, EFD_NONBLOCK);
    }
}

void rig_close(rig_t *rig)
{
    vhost_destroy(&rig->vhost);
    device_destroy(&rig->device);
    ev_loop_destroy(rig->loop);
    for (size_t i = 0; i < VHOST_RINGS; i++) {
        fd_close(&rig->kicks[i]);
        fd_close(&rig->calls[i]);
    }
    fd_close(&rig->listener);
    fd_close(&rig->qemu_fd);
    fd_close(&rig->vhost_fd);
    ram_close(&rig->ram);
    free(rig->path);
}

static void count_pending(struct ev_loop *loop)
{
    *(unsigned *)ev_userdata(loop) += ev_pending_count(loop);
    ev_invoke_pending(loop);
}

// The device's own pass runs on every turn of the loop; any other callback is work. A helper that
// would spin therefore fails whichever test provokes it.
void rig_run(rig_t *rig)
{
    for (int pass = 0; pass < PASSES_MAX; pass++) {
        unsigned callbacks = 0;
        ev_set_userdata(rig->loop, &callbacks);
        ev_set_invoke_pending_cb(rig->loop, count_pending);
        ev_run(rig->loop, EVRUN_NOWAIT);
        ev_set_invoke_pending_cb(rig->loop, ev_invoke_pending);
        ev_set_userdata(rig->loop, NULL);
        if (callbacks <= 1)
            return;
    }
    fail_msg("the helper never comes to rest");
}

void rig_wait(rig_t *rig)
{
    ev_run(rig->loop, EVRUN_ONCE);
    rig_run(rig);
}

void qemu_send(rig_t *rig, uint32_t request, const void *payload, size_t size, int fd)
{
    vhost_header_t header = {request, VHOST_VERSION, (uint32_t)size};
    struct iovec parts[] = {{&header, sizeof header}, {(void *)payload, size}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = ARRAY_LEN(parts)};
    _Alignas(struct cmsghdr) char space[CMSG_SPACE(sizeof fd)] = {0};
    if (fd >= 0) {
        struct cmsghdr control = {CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
        memcpy(space, &control, sizeof control);
        memcpy(space + CMSG_LEN(0), &fd, sizeof fd);
        message.msg_control = space;
        message.msg_controllen = sizeof space;
    }
    assert_int_equal(sendmsg(rig->qemu_fd, &message, 0), sizeof header + size);
    rig_run(rig);
}

size_t qemu_take_reply(rig_t *rig, uint32_t request, vhost_payload_t *payload)
{
    vhost_header_t header = {0};
    struct iovec parts[] = {{&header, sizeof header}, {payload, sizeof *payload}};
    ssize_t count = readv(rig->qemu_fd, parts, ARRAY_LEN(parts));
    assert_int_equal(count, sizeof header + header.size);
    assert_int_equal(header.request, request);
    assert_int_equal(header.flags, VHOST_VERSION | VHOST_FLAG_REPLY);
    return header.size;
}

static void qemu_send_state(rig_t *rig, uint32_t request, uint32_t index, uint32_t value)
{
    vhost_payload_t payload = {.state = {index, value}};
    qemu_send(rig, request, &payload, sizeof payload.state, -1);
}

void qemu_send_memory(rig_t *rig)
{
    vhost_payload_t payload = {.table = {.count = 1, .regions = {rig->ram.region}}};
    qemu_send(rig, VHOST_SET_MEM_TABLE, &payload, offsetof(vhost_payload_t, table.regions[1]),
              rig->ram.fd);
}

// In QEMU's order.
void qemu_start_rings(rig_t *rig)
{
    uint64_t features = 1ULL << VIRTIO_F_VERSION_1 | 1ULL << VIRTIO_RING_F_EVENT_IDX |
                        1ULL << VHOST_F_PROTOCOL_FEATURES;
    qemu_send(rig, VHOST_SET_FEATURES, &features, sizeof features, -1);
    qemu_send_memory(rig);
    for (uint32_t i = 0; i < VHOST_RINGS; i++) {
        const ring_layout_t *layout = &rig->queues[i].layout;
        vhost_payload_t payload = {
            .addresses = {i, 0, layout->descriptors, layout->used, layout->available, 0}};
        uint64_t index = i;
        qemu_send_state(rig, VHOST_SET_VRING_NUM, i, layout->size);
        qemu_send_state(rig, VHOST_SET_VRING_BASE, i, rig->queues[i].vring.used->idx);
        qemu_send(rig, VHOST_SET_VRING_ADDR, &payload, sizeof payload.addresses, -1);
        qemu_send(rig, VHOST_SET_VRING_KICK, &index, sizeof index, rig->kicks[i]);
        qemu_send(rig, VHOST_SET_VRING_CALL, &index, sizeof index, rig->calls[i]);
    }
    for (uint32_t i = 0; i < VHOST_RINGS; i++)
        qemu_send_state(rig, VHOST_SET_VRING_ENABLE, i, 1);
}

void qemu_stop_rings(rig_t *rig)
{
    for (uint32_t i = 0; i < VHOST_RINGS; i++) {
        qemu_send_state(rig, VHOST_SET_VRING_ENABLE, i, 0);
        qemu_send_state(rig, VHOST_GET_VRING_BASE, i, 0);
        vhost_payload_t reply = {0};
        assert_int_equal(qemu_take_reply(rig, VHOST_GET_VRING_BASE, &reply), sizeof reply.state);
        assert_int_equal(reply.state.index, i);
        assert_int_equal(reply.state.value, rig->queues[i].vring.used->idx);
    }
}

static void refill(rig_t *rig)
{
    queue_t *queue = &rig->queues[VHOST_RING_TO_GUEST];
    while (!rig->starving && queue_in_flight(queue) < QUEUE_CHAINS)
        queue_offer(queue, PACKET_HEADER_SIZE, GUEST_PAYLOAD, true);
}

void guest_boot(rig_t *rig)
{
    for (size_t i = 0; i < VHOST_RINGS; i++)
        queue_init(&rig->queues[i], &rig->ram, i, 0);
    refill(rig);
    qemu_start_rings(rig);
}

header_t guest_header(const link_t *link, uint16_t op)
{
    return (header_t){.src_cid = GUEST_CID,
                      .dst_cid = HOST_CID,
                      .src_port = GUEST_PORT,
                      .dst_port = link->host_port,
                      .type = VIRTIO_VSOCK_TYPE_STREAM,
                      .op = op,
                      .buf_alloc = link->window,
                      .fwd_cnt = link->forwarded};
}

void guest_send_raw(rig_t *rig, header_t header, const void *payload, size_t size)
{
    queue_t *queue = &rig->queues[VHOST_RING_FROM_GUEST];
    char *buffer = queue_next_buffer(queue);
    memcpy(buffer, &header, sizeof header);
    memcpy(buffer + sizeof header, payload, size);
    queue_offer(queue, sizeof header, (uint32_t)size, false);
    eventfd_write(rig->kicks[VHOST_RING_FROM_GUEST], 1);
    rig_run(rig);
    uint32_t written;
    assert_ptr_equal(queue_collect(queue, &written), buffer);
}

void guest_send(rig_t *rig, const link_t *link, uint16_t op, uint32_t flags)
{
    header_t header = guest_header(link, op);
    header.flags = flags;
    guest_send_raw(rig, header, "", 0);
}

void guest_write(rig_t *rig, const link_t *link, const void *payload, size_t size)
{
    header_t header = guest_header(link, VIRTIO_VSOCK_OP_RW);
    header.len = (uint32_t)size;
    guest_send_raw(rig, header, payload, size);
}

bool guest_receive(rig_t *rig, header_t *header)
{
    refill(rig);
    rig_run(rig);
    uint32_t written;
    const char *buffer = queue_collect(&rig->queues[VHOST_RING_TO_GUEST], &written);
    if (!buffer)
        return false;
    memcpy(header, buffer, sizeof *header);
    rig->payload = buffer + sizeof *header;
    assert_int_equal(written, sizeof *header + header->len);
    assert_true(header->len <= GUEST_PAYLOAD);
    assert_int_equal(header->src_cid, HOST_CID);
    assert_int_equal(header->dst_cid, GUEST_CID);
    return true;
}

header_t guest_expect(rig_t *rig, uint16_t op)
{
    header_t header = {0};
    assert_true(guest_receive(rig, &header));
    assert_int_equal(header.op, op);
    return header;
}

void guest_expect_nothing(rig_t *rig)
{
    header_t header;
    if (guest_receive(rig, &header))
        fail_msg("the guest got a packet with op %d", header.op);
}

int client_dial(rig_t *rig, const char *text)
{
    err_t err;
    int fd = sock_connect_unix(rig->path, &err);
    assert_int_equal(write(fd, text, strlen(text)), strlen(text));
    rig_run(rig);
    return fd;
}

void client_expect(int fd, const char *text)
{
    char bytes[256] = {0};
    assert_true(read(fd, bytes, sizeof bytes - 1) > 0);
    assert_string_equal(bytes, text);
}

void client_expect_nothing(int fd)
{
    assert_int_equal(poll(&(struct pollfd){fd, POLLIN, 0}, 1, 0), 0);
}

void client_expect_end(int fd)
{
    char byte;
    assert_int_equal(read(fd, &byte, 1), 0);
}

link_t link_accept(rig_t *rig, int fd, uint32_t window)
{
    header_t request = guest_expect(rig, VIRTIO_VSOCK_OP_REQUEST);
    assert_int_equal(request.dst_port, GUEST_PORT);
    assert_int_equal(request.buf_alloc, CONNECTION_WINDOW);
    client_expect_nothing(fd);
    link_t link = {.fd = fd, .host_port = request.src_port, .window = window};
    guest_send(rig, &link, VIRTIO_VSOCK_OP_RESPONSE, 0);
    autofree char *answer = xasprintf("OK %u\n", link.host_port);
    client_expect(fd, answer);
    return link;
}

link_t link_open(rig_t *rig, uint32_t window)
{
    return link_accept(rig, client_dial(rig, "CONNECT 1024\n"), window);
}
