// Seeded property tests of the whole helper: a guest that keeps the rules loses nothing in any
// order of events, and one that does not harms only its own link.
#include <sys/param.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/unit/vsock/rig.h"

enum {
    STREAMS = 4,
    STEPS_MAX = 1000000, // far more than a transfer takes, so reaching it is a stall
};

// One direction of a connection.
typedef struct {
    uint32_t total, sent, received;
    bool closed, ended;
} flow_t;

typedef struct {
    link_t link;
    flow_t in, out; // to and from the guest
    uint32_t host_forwarded;
} stream_t;

static rig_t rig;
static stream_t streams[STREAMS];
static uint32_t seed;
static char noise[2 * MIB], scratch[PAYLOAD_MAX];

static uint32_t below(uint32_t limit)
{
    return unit_random(&seed) % limit;
}

static uint32_t some_of(uint32_t limit)
{
    uint32_t size = 1 + below(below(4) ? PAYLOAD_MAX : 100);
    return MIN(size, limit);
}

// Each stream carries a different stretch of the noise.
static const char *content(const stream_t *stream, uint32_t offset)
{
    return noise + (stream - streams) + offset;
}

static void arrive(const stream_t *stream, flow_t *flow, const char *bytes, uint32_t size)
{
    assert_false(flow->ended);
    assert_true(size <= flow->sent - flow->received);
    assert_int_equal(memcmp(bytes, content(stream, flow->received), size), 0);
    flow->received += size;
}

static void client_writes(stream_t *stream)
{
    flow_t *flow = &stream->in;
    if (flow->sent < flow->total) {
        ssize_t count =
            write(stream->link.fd, content(stream, flow->sent), some_of(flow->total - flow->sent));
        flow->sent += (uint32_t)MAX(count, 0);
    } else if (!flow->closed) {
        flow->closed = true;
        shutdown(stream->link.fd, SHUT_WR);
    }
}

static void client_reads(stream_t *stream)
{
    ssize_t count = read(stream->link.fd, scratch, some_of(PAYLOAD_MAX / 4));
    if (count > 0)
        arrive(stream, &stream->out, scratch, (uint32_t)count);
    stream->out.ended = count == 0;
}

// Like newer Linux, it keeps no more in flight than its own window.
static void guest_writes(stream_t *stream)
{
    flow_t *flow = &stream->out;
    uint32_t credit =
        MIN(stream->link.window, CONNECTION_WINDOW) - (flow->sent - stream->host_forwarded);
    uint32_t size = some_of(MIN(credit, flow->total - flow->sent));
    if (size > 0) {
        guest_write(&rig, &stream->link, content(stream, flow->sent), size);
        flow->sent += size;
    } else if (flow->sent == flow->total && !flow->closed) {
        flow->closed = true;
        guest_send(&rig, &stream->link, VIRTIO_VSOCK_OP_SHUTDOWN, VIRTIO_VSOCK_SHUTDOWN_SEND);
    }
}

static void guest_reads(stream_t *stream)
{
    stream->link.forwarded += some_of(stream->in.received - stream->link.forwarded);
    guest_send(&rig, &stream->link, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
}

static void guest_takes_packets(void)
{
    header_t header;
    for (uint32_t left = below(40); left > 0 && guest_receive(&rig, &header); left--) {
        assert_in_range(header.src_port - streams[0].link.host_port, 0, STREAMS - 1);
        stream_t *stream = &streams[header.src_port - streams[0].link.host_port];
        assert_int_not_equal(header.op, VIRTIO_VSOCK_OP_RST);
        stream->host_forwarded = header.fwd_cnt;
        if (header.op == VIRTIO_VSOCK_OP_RW)
            arrive(stream, &stream->in, rig.payload, header.len);
        assert_true(stream->in.received - stream->link.forwarded <= stream->link.window);
        if (header.flags & VIRTIO_VSOCK_SHUTDOWN_SEND)
            stream->in.ended = true;
    }
}

static void take_step(void)
{
    static void (*const actions[])(stream_t *) = {client_writes, client_reads, guest_writes,
                                                  guest_reads};
    stream_t *stream = &streams[below(STREAMS)];
    actions[below(ARRAY_LEN(actions))](stream);
    if (below(4) == 0)
        guest_takes_packets();
    if (below(50) == 0)
        rig.starving = !rig.starving;
    if (below(500) == 0) {
        qemu_stop_rings(&rig);
        qemu_start_rings(&rig);
    }
}

static bool all_ended(void)
{
    for (size_t i = 0; i < STREAMS; i++) {
        if (!streams[i].in.ended || !streams[i].out.ended)
            return false;
    }
    return true;
}

static void open_streams(void)
{
    static const uint32_t windows[STREAMS] = {5000, 70000, GUEST_WINDOW, 4 * GUEST_WINDOW};
    for (size_t i = 0; i < STREAMS; i++) {
        streams[i] = (stream_t){.link = link_open(&rig, windows[i])};
        streams[i].in.total = below(sizeof noise - STREAMS);
        streams[i].out.total = below(sizeof noise - STREAMS);
    }
}

TEST(every_byte_arrives_in_any_order_of_events)
{
    seed = 1;
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (char)unit_random(&seed);
    for (int round = 0; round < 10; round++) {
        rig_open(&rig, NULL);
        guest_boot(&rig);
        open_streams();
        for (int step = 0; !all_ended(); step++) {
            assert_true(step < STEPS_MAX);
            take_step();
        }
        for (size_t i = 0; i < STREAMS; i++) {
            assert_int_equal(streams[i].in.received, streams[i].in.total);
            assert_int_equal(streams[i].out.received, streams[i].out.total);
            close(streams[i].link.fd);
        }
        rig_close(&rig);
    }
}

static void scribble(void *place, size_t size)
{
    size_t offset = below((uint32_t)size);
    ((char *)place)[offset] = (char)unit_random(&seed);
}

static void misbehave(void)
{
    link_t *link = &streams[below(STREAMS)].link;
    queue_t *out = &rig.queues[VHOST_RING_FROM_GUEST];
    header_t header = guest_header(link, below(4) ? VIRTIO_VSOCK_OP_RW : (uint16_t)below(9));
    header.len = some_of(PAYLOAD_MAX);
    header.flags = below(4);
    uint32_t size = header.len;
    if (below(2))
        scribble(&header, sizeof header);
    memcpy(queue_next_buffer(out), &header, sizeof header);
    uint32_t split = below(sizeof header);
    queue_offer(out, split, sizeof header - split + size, false);
    queue_t *in = &rig.queues[VHOST_RING_TO_GUEST];
    in->collected = in->vring.used->idx;
    if (queue_in_flight(in) < QUEUE_CHAINS)
        queue_offer(in, split, 50 + below(PAYLOAD_MAX), true);
    if (below(4) == 0)
        scribble(rig.queues[below(VHOST_RINGS)].vring.desc, vring_size(QUEUE_SIZE, 4));
    if (below(40) == 0)
        fd_close(&link->fd);
    send(link->fd, noise, some_of(PAYLOAD_MAX), 0);
    rig_run(&rig);
}

TEST(the_device_works_again_after_any_abuse)
{
    seed = 2;
    rig_open(&rig, NULL);
    guest_boot(&rig);
    for (int round = 0; round < 300; round++) {
        open_streams();
        for (int step = 0; step < 60; step++)
            misbehave();
        guest_boot(&rig);
        for (size_t i = 0; i < STREAMS; i++) {
            ssize_t count = 0;
            int *fd = &streams[i].link.fd;
            while (*fd >= 0 && (count = read(*fd, scratch, sizeof scratch)) > 0)
                rig_run(&rig);
            assert_int_equal(count, 0);
            fd_close(fd);
        }
        assert_null(vhost_failure(rig.vhost));
        qemu_stop_rings(&rig);
        guest_boot(&rig);
    }
    rig_close(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_byte_arrives_in_any_order_of_events),
        cmocka_unit_test(the_device_works_again_after_any_abuse),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
