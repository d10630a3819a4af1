// shed-vsock: a guest's rings, the packets in them, and QEMU's vhost-user messages.
#include <linux/virtio_ring.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/vmm/helpers/vsock/connection.h"
#include "actors/vmm/helpers/vsock/vhost.h"
#include "base/sock.h"
#include "tests/fuzz/fuzz.h"

enum {
    RAM_BYTES = 1024, // in each of two regions
    QUEUE_SIZE = 4,
    BUFFER_BYTES = 128,
    GUEST_PORT = 1024,
};

typedef struct virtio_vsock_hdr header_t;

// Regions from the heap, unlike mapped ones, have ASan watching their edges. They adjoin in the
// guest, and QEMU has them at the same addresses.
static memory_t ram_new(void)
{
    return (memory_t){{{0, RAM_BYTES, 0, 0}, {RAM_BYTES, RAM_BYTES, RAM_BYTES, 0}},
                      {xcalloc(1, RAM_BYTES), xcalloc(1, RAM_BYTES)},
                      .count = 2};
}

static void ram_free(memory_t *ram)
{
    free(ram->starts[0]);
    free(ram->starts[1]);
}

static void check_chain(const memory_t *ram, const chain_t *chain)
{
    size_t length = 0;
    for (const struct iovec *part = chain->parts; part < chain->parts + chain->count; part++) {
        uintptr_t offset = (uintptr_t)part->iov_base - (uintptr_t)ram->starts[0];
        if (offset >= RAM_BYTES)
            offset = (uintptr_t)part->iov_base - (uintptr_t)ram->starts[1];
        CHECK(offset < RAM_BYTES && part->iov_len <= RAM_BYTES - offset);
        length += part->iov_len;
    }
    CHECK(length == chain->length);
}

// The input is a ring's layout, and then the guest's memory.
static void check_ring(input_t input)
{
    memory_t ram = ram_new();
    ring_t ring = {.call_fd = -1, .position = (uint16_t)input_number(&input, 2)};
    uint64_t flags = input_number(&input, 1);
    ring_layout_t layout = {.size = (uint32_t)input_number(&input, 1), .event_index = flags & 1};
    layout.descriptors = input_number(&input, 2);
    layout.available = input_number(&input, 2);
    layout.used = input_number(&input, 2);
    for (size_t i = 0; i < ram.count; i++) {
        input_t content = input_take(&input, RAM_BYTES);
        memcpy(ram.starts[i], content.bytes, content.length);
    }
    ring_attach(&ring, &ram, &layout);
    bool writable = flags & 2;
    chain_t chain;
    packet_t packet;
    for (int i = 0; i < 2 * QUEUE_SIZE && ring_peek(&ring, 0, writable, &chain); i++) {
        CHECK(chain.head < layout.size);
        check_chain(&ram, &chain);
        if (writable) {
            CHECK(packet_send(&ring, &(packet_t){.op = VIRTIO_VSOCK_OP_RST}) == !ring.fault);
        } else {
            CHECK(!packet_decode(&chain, &packet) ||
                  PACKET_HEADER_SIZE + (size_t)packet.length <= chain.length);
            ring_finish(&ring, &chain, 0);
        }
        ring_publish(&ring);
    }
    CHECK(ring_run_dry(&ring) || !ring.fault);
    CHECK(!ring.fault || !ring_peek(&ring, 0, writable, &chain));
    ram_free(&ram);
}

static void seed_rings(void)
{
    for (uint16_t write = 0; write <= VRING_DESC_F_WRITE; write += VRING_DESC_F_WRITE) {
        const struct {
            struct vring_desc descriptors[2];
            uint16_t available[8];
            header_t header;
        } ram = {{{48, PACKET_HEADER_SIZE, write | VRING_DESC_F_NEXT, 1}, {1000, 99, write, 0}},
                 {0, 1},
                 {.src_cid = GUEST_CID, .dst_cid = HOST_CID, .len = 99}};
        autobuf buf_t seed = {0};
        buf_append(&seed, (char[]){0, 0, (char)(write | 1), 2, 0, 0, 32, 0, 0, 1}, 10);
        buf_append(&seed, &ram, offsetof(__typeof__(ram), header) + sizeof ram.header);
        fuzz_seed(buf_data(&seed), buf_len(&seed));
    }
}

// A guest that keeps the rules of the rings, so that its packets get through, and one client.
typedef struct {
    struct ev_loop *loop;
    memory_t ram;
    ring_t rings[VHOST_RINGS];
    struct vring queues[VHOST_RINGS];
    uint16_t collected;
    int client;
    uint32_t host_port;
    uint32_t window, forwarded, sent_to_guest;
    buf_t from_client, from_guest, at_client; // the first two lose what has arrived
} talk_t;

// Each queue has a region: its ring, and from the middle on a buffer for each descriptor.
static char *buffer_of(const talk_t *self, size_t queue, uint16_t position)
{
    return self->ram.starts[queue] + RAM_BYTES / 2 + (size_t)(position % QUEUE_SIZE) * BUFFER_BYTES;
}

static void open_queue(talk_t *self, size_t index)
{
    struct vring *queue = &self->queues[index];
    vring_init(queue, QUEUE_SIZE, self->ram.starts[index], VRING_USED_ALIGN_SIZE);
    uintptr_t shift = index * RAM_BYTES - (uintptr_t)self->ram.starts[index];
    for (int i = 0; i < QUEUE_SIZE; i++) {
        queue->avail->ring[i] = (uint16_t)i;
        queue->desc[i] = (struct vring_desc){
            (uintptr_t)buffer_of(self, index, (uint16_t)i) + shift, BUFFER_BYTES,
            index == VHOST_RING_TO_GUEST ? VRING_DESC_F_WRITE : 0, 0};
    }
    self->rings[index].call_fd = -1;
    ring_attach(&self->rings[index], &self->ram,
                &(ring_layout_t){QUEUE_SIZE, (uintptr_t)queue->desc + shift,
                                 (uintptr_t)queue->avail + shift, (uintptr_t)queue->used + shift,
                                 .event_index = true});
}

static void expect_next(buf_t *on_the_way, const char *bytes, size_t length)
{
    CHECK(length <= buf_len(on_the_way) && memcmp(bytes, buf_data(on_the_way), length) == 0);
    buf_consume(on_the_way, length);
}

static void guest_collects(talk_t *self)
{
    struct vring *queue = &self->queues[VHOST_RING_TO_GUEST];
    for (; self->collected != queue->used->idx; self->collected++) {
        const char *buffer = buffer_of(self, VHOST_RING_TO_GUEST, self->collected);
        header_t header;
        memcpy(&header, buffer, sizeof header);
        CHECK(header.src_cid == HOST_CID && header.dst_cid == GUEST_CID);
        CHECK(queue->used->ring[self->collected % QUEUE_SIZE].len == sizeof header + header.len);
        if (header.op == VIRTIO_VSOCK_OP_REQUEST)
            self->host_port = header.src_port;
        expect_next(&self->from_client, buffer + sizeof header, header.len);
        self->sent_to_guest += header.len;
        CHECK(header.len == 0 || self->sent_to_guest - self->forwarded <= self->window);
    }
}

static void guest_sends(talk_t *self, input_t *input)
{
    header_t header = {GUEST_CID, HOST_CID, GUEST_PORT, self->host_port,
                       .type = VIRTIO_VSOCK_TYPE_STREAM};
    header.op = (uint16_t)input_number(input, 1);
    uint64_t flags = input_number(input, 1);
    header.flags = flags & SHUTDOWN_BOTH;
    header.buf_alloc = (uint32_t)input_number(input, 1);
    header.fwd_cnt = self->sent_to_guest - (uint32_t)(int8_t)input_number(input, 1);
    input_t payload = input_take(input, input_number(input, 1) % (BUFFER_BYTES - sizeof header));
    header.len = (uint32_t)payload.length;
    if (flags & 4) {
        // The lowest bit of any byte up to the end of the type, which makes it somebody else's.
        size_t at = (flags >> 3) % offsetof(header_t, op);
        ((uint8_t *)&header)[at] ^= at == offsetof(header_t, len) ? 0x80 : 1;
    } else {
        self->window = header.buf_alloc;
        self->forwarded = header.fwd_cnt;
        if (header.op == VIRTIO_VSOCK_OP_RW)
            buf_append(&self->from_guest, payload.bytes, payload.length);
    }
    struct vring_avail *available = self->queues[VHOST_RING_FROM_GUEST].avail;
    char *buffer = buffer_of(self, VHOST_RING_FROM_GUEST, available->idx++);
    memcpy(mempcpy(buffer, &header, sizeof header), payload.bytes, payload.length);
}

static void take_step(talk_t *self, input_t *input)
{
    input_t bytes;
    switch (input_number(input, 1) % 6) {
    case 0:
        guest_sends(self, input);
        break;
    case 1:
        self->queues[VHOST_RING_TO_GUEST].avail->idx = (uint16_t)(self->collected + QUEUE_SIZE);
        break;
    case 2:
        bytes = input_take(input, input_number(input, 1));
        if (send(self->client, bytes.bytes, bytes.length, 0) > 0)
            buf_append(&self->from_client, bytes.bytes, bytes.length);
        break;
    case 3:
        fuzz_receive(self->client, &self->at_client);
        break;
    case 4:
        shutdown(self->client, (int)(input_number(input, 1) % 3));
        break;
    default:
        fuzz_pass_time(1100);
    }
    fuzz_run_loop(self->loop);
    guest_collects(self);
    // The device takes every packet at once, whatever else it is waiting for.
    const struct vring *out = &self->queues[VHOST_RING_FROM_GUEST];
    CHECK(out->used->idx == out->avail->idx);
}

static int listener(void)
{
    static int fd;
    if (!fd)
        fd = sock_listen_unix(fuzz_path("vsock.sock"), &(err_t){0});
    return fd;
}

static device_t *new_device(struct ev_loop *loop)
{
    return device_new(loop, listener(), &(device_limits_t){1, 3, 2}, &(err_t){0});
}

// Whatever either side does, each gets a beginning of the other's bytes, and within its credit.
static void check_conversation(input_t input)
{
    talk_t self = {.loop = ev_loop_new(EVBACKEND_POLL), .ram = ram_new()};
    device_t *device = new_device(self.loop);
    for (size_t i = 0; i < VHOST_RINGS; i++)
        open_queue(&self, i);
    device_start(device, &self.rings[VHOST_RING_TO_GUEST], &self.rings[VHOST_RING_FROM_GUEST]);
    self.client = sock_connect_unix(fuzz_path("vsock.sock"), &(err_t){0});
    CHECK(send(self.client, "CONNECT 1024\n", strlen("CONNECT 1024\n"), 0) > 0);
    take_step(&self, &(input_t)BYTES("\1"));
    CHECK(self.host_port);
    while (input.length > 0)
        take_step(&self, &input);
    CHECK(!self.rings[0].fault && !self.rings[1].fault);
    device_destroy(&device);
    CHECK(fuzz_receive(self.client, &self.at_client));
    free(buf_take_line(&self.at_client));
    expect_next(&self.from_guest, buf_data(&self.at_client), buf_len(&self.at_client));
    close(self.client);
    buf_free(&self.from_client);
    buf_free(&self.from_guest);
    buf_free(&self.at_client);
    ram_free(&self.ram);
    ev_loop_destroy(self.loop);
}

static void send_with_fds(int socket, input_t bytes, int fd, size_t count)
{
    _Alignas(struct cmsghdr) char space[CMSG_SPACE(16 * sizeof fd)] = {0};
    struct iovec part = {(void *)bytes.bytes, bytes.length};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1, .msg_control = space};
    message.msg_controllen = count ? CMSG_SPACE(count * sizeof fd) : 0;
    memcpy(space, &(struct cmsghdr){CMSG_LEN(count * sizeof fd), SOL_SOCKET, SCM_RIGHTS},
           sizeof(struct cmsghdr));
    for (size_t i = 0; i < count; i++)
        memcpy(space + CMSG_LEN(i * sizeof fd), &fd, sizeof fd);
    sendmsg(socket, &message, 0);
}

static void check_replies(int qemu)
{
    autobuf buf_t bytes = {0};
    fuzz_receive(qemu, &bytes);
    for (vhost_header_t header; buf_len(&bytes); buf_consume(&bytes, sizeof header + header.size)) {
        CHECK(buf_len(&bytes) >= sizeof header);
        memcpy(&header, buf_data(&bytes), sizeof header);
        CHECK(header.flags == (VHOST_VERSION | VHOST_FLAG_REPLY));
        CHECK(header.size <= buf_len(&bytes) - sizeof header);
    }
}

static void talk_to_vhost(struct ev_loop *loop, input_t input)
{
    autoclose int qemu = -1, served = -1, ram = memfd_create("ram", 0);
    autoclose int event = eventfd(0, EFD_NONBLOCK);
    CHECK(ftruncate(ram, 8 * KIB) == 0);
    fuzz_socket_pair(&qemu, &served);
    device_t *device = new_device(loop);
    vhost_t *vhost = vhost_new(loop, served, device);
    while (input.length > 0 && !vhost_failure(vhost)) {
        size_t fds = input_number(&input, 1) % 16;
        input_t bytes = input_take(&input, input_number(&input, 1));
        send_with_fds(qemu, bytes,
                      bytes.length && bytes.bytes[0] == VHOST_SET_MEM_TABLE ? ram : event, fds);
        // A file as a kick is always ready, so the loop need not come to rest.
        for (size_t turn = 0; turn < 3 + bytes.length / sizeof(vhost_header_t); turn++)
            ev_run(loop, EVRUN_NOWAIT);
        check_replies(qemu);
    }
    vhost_destroy(&vhost);
    device_destroy(&device);
}

// The input is a list of writes: how many descriptors go with each, its length, and its bytes.
static void check_vhost(input_t input)
{
    listener();
    size_t fds = fuzz_count_fds();
    struct ev_loop *loop = ev_loop_new(EVBACKEND_POLL);
    talk_to_vhost(loop, input);
    ev_loop_destroy(loop);
    CHECK(fuzz_count_fds() == fds);
}

static void put_request(buf_t *seed, uint32_t request, char fds, size_t size,
                        vhost_payload_t payload)
{
    const vhost_header_t header = {request, VHOST_VERSION, (uint32_t)size};
    buf_append(seed, (char[]){fds, (char)(sizeof header + size)}, 2);
    buf_append(seed, &header, sizeof header);
    buf_append(seed, &payload, size);
}

static void seed_vhost(void)
{
    autobuf buf_t seed = {0};
    put_request(&seed, VHOST_GET_FEATURES, 0, 0, (vhost_payload_t){0});
    put_request(&seed, VHOST_GET_CONFIG, 0, 20, (vhost_payload_t){.config = {.size = 8}});
    put_request(&seed, VHOST_SET_MEM_TABLE, 1, 40,
                (vhost_payload_t){.table = {.count = 1, .regions = {{0, 4 * KIB, 0, 16}}}});
    for (uint32_t i = 0; i < VHOST_RINGS; i++) {
        put_request(&seed, VHOST_SET_VRING_NUM, 0, 8, (vhost_payload_t){.state = {i, 4}});
        put_request(&seed, VHOST_SET_VRING_ADDR, 0, 32,
                    (vhost_payload_t){.addresses = {i, 0, 0, 128, 256, 0}});
        put_request(&seed, VHOST_SET_VRING_CALL, 1, 8, (vhost_payload_t){i});
        put_request(&seed, VHOST_SET_VRING_KICK, 1, 8, (vhost_payload_t){i});
    }
    put_request(&seed, VHOST_GET_VRING_BASE, 0, 8, (vhost_payload_t){0});
    fuzz_seed(buf_data(&seed), buf_len(&seed));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_ring, .make_seeds = seed_rings},
    // The guest accepts, both write, and the guest gives credit; then each ends, or time passes.
    {.check = check_conversation,
     .seeds = SEEDS(BYTES("\0\2\0\4\0\0\2\6abcdef\0\5\0\4\4\2hi\3\0\6\0\4\0\0\1\4\1\0\4\3\4\0\0"),
                    BYTES("\0\2\0\1\0\0\2\3abc\4\2\5\1\5\5\5\1\5"))},
    {.check = check_vhost, .make_seeds = seed_vhost},
    {0},
};

const char *const fuzz_words[] = {"\xff\xff\xff\xff\xff\xff\xff\xff", "\xff\x03", "\xff\x07", NULL};
