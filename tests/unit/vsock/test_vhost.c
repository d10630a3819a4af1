// QEMU's messages: negotiation, starting and stopping, and what cannot be obeyed.
#include <linux/virtio_config.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/file.h"
#include "tests/unit/vsock/rig.h"

static rig_t rig;

static int set_up(UNUSED void **state)
{
    rig_open(&rig, NULL);
    return 0;
}

static int tear_down(UNUSED void **state)
{
    rig_close(&rig);
    return 0;
}

static void expect_refusal(void)
{
    autoclose int fd = client_dial(&rig, "CONNECT 1024\nearly bytes");
    client_expect_end(fd);
}

static void expect_failure(const char *part)
{
    assert_contains(vhost_failure(rig.vhost), part);
    rig_close(&rig);
    rig_open(&rig, NULL);
}

static size_t count_descriptors(void)
{
    autostrv strv_t names = {0};
    err_t err;
    assert_true(dir_list("/proc/self/fd", &names, &err));
    return names.count;
}

TEST(features_and_the_cid_are_offered)
{
    vhost_payload_t reply = {0};
    qemu_send(&rig, VHOST_GET_FEATURES, NULL, 0, -1);
    assert_int_equal(qemu_take_reply(&rig, VHOST_GET_FEATURES, &reply), 8);
    assert_int_equal(reply.number, 1ULL << VIRTIO_F_VERSION_1 | 1 << 30 | 1 << 29);
    qemu_send(&rig, VHOST_GET_PROTOCOL_FEATURES, NULL, 0, -1);
    assert_int_equal(qemu_take_reply(&rig, VHOST_GET_PROTOCOL_FEATURES, &reply), 8);
    assert_int_equal(reply.number, 1 << 9);

    qemu_send(&rig, VHOST_GET_CONFIG, &(vhost_payload_t){.config = {.size = 8}}, 20, -1);
    assert_int_equal(qemu_take_reply(&rig, VHOST_GET_CONFIG, &reply), 20);
    assert_memory_equal(reply.config.bytes, "\3\0\0\0\0\0\0\0", 8);
    qemu_send(&rig, VHOST_GET_CONFIG, &(vhost_payload_t){.config = {.offset = 1, .size = 8}}, 20,
              -1);
    assert_int_equal(qemu_take_reply(&rig, VHOST_GET_CONFIG, &reply), 0);
}

TEST(a_message_may_arrive_byte_by_byte)
{
    const uint32_t message[] = {VHOST_GET_VRING_BASE, VHOST_VERSION, 8, 1, 0};
    for (size_t i = 0; i < sizeof message; i++) {
        client_expect_nothing(rig.qemu_fd);
        assert_int_equal(write(rig.qemu_fd, (const char *)message + i, 1), 1);
        rig_run(&rig);
    }
    vhost_payload_t reply = {0};
    assert_int_equal(qemu_take_reply(&rig, VHOST_GET_VRING_BASE, &reply), 8);
    assert_int_equal(reply.state.index, 1);
}

TEST(bad_messages_end_the_conversation)
{
    qemu_send(&rig, 999, NULL, 0, -1);
    expect_failure("request 999: it is not supported");
    qemu_send(&rig, VHOST_SET_VRING_NUM, (uint32_t[]){2, 64}, 8, -1);
    expect_failure("no ring 2");
    qemu_send(&rig, VHOST_SET_VRING_KICK, &(uint64_t){0x100}, 8, -1);
    expect_failure("polled");
    qemu_send(&rig, VHOST_SET_MEM_TABLE, (uint32_t[]){9, 0}, 8, rig.ram.fd);
    expect_failure("lacks");
    qemu_send(&rig, VHOST_SET_MEM_TABLE, (uint32_t[]){1, 0}, 8, rig.ram.fd);
    expect_failure("lacks");
    qemu_send(&rig, VHOST_SET_OWNER, rig.ram.bytes, sizeof(vhost_payload_t) + 1, -1);
    expect_failure("size");
    rig.ram.region.size++;
    qemu_send_memory(&rig);
    expect_failure("beyond the end");
}

TEST(the_loop_ends_cleanly_when_qemu_leaves)
{
    guest_boot(&rig);
    fd_close(&rig.qemu_fd);
    ev_run(rig.loop, 0);
    assert_null(vhost_failure(rig.vhost));
}

TEST(connections_survive_a_pause)
{
    expect_refusal();
    guest_boot(&rig);
    link_t link = link_open(&rig, GUEST_WINDOW);
    size_t descriptors = count_descriptors();
    qemu_stop_rings(&rig);
    expect_refusal();
    assert_int_equal(write(link.fd, "ping", 4), 4);
    guest_expect_nothing(&rig);
    qemu_start_rings(&rig);
    assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_RW).len, 4);
    qemu_send_memory(&rig);
    guest_write(&rig, &link, "pong", 4);
    client_expect(link.fd, "pong");
    assert_int_equal(count_descriptors(), descriptors);
    eventfd_t interrupts;
    for (size_t i = 0; i < VHOST_RINGS; i++)
        assert_int_equal(eventfd_read(rig.calls[i], &interrupts), 0);
    close(link.fd);
}

TEST(a_reset_ends_connections_after_their_data)
{
    guest_boot(&rig);
    link_t link = link_open(&rig, GUEST_WINDOW);
    guest_write(&rig, &link, "last", 4);
    qemu_stop_rings(&rig);
    guest_boot(&rig);
    client_expect(link.fd, "last");
    client_expect_end(link.fd);
    close(link.fd);
    close(link_open(&rig, GUEST_WINDOW).fd);
}

TEST(a_fault_costs_the_link_until_a_reset)
{
    for (size_t ring = 0; ring < VHOST_RINGS; ring++) {
        guest_boot(&rig);
        link_t link = link_open(&rig, GUEST_WINDOW);
        rig.queues[ring].vring.avail->idx += 2 * QUEUE_SIZE;
        rig_run(&rig);
        client_expect_end(link.fd);
        close(link.fd);
        expect_refusal();
        assert_null(vhost_failure(rig.vhost));
        qemu_stop_rings(&rig);
    }
}

TEST(a_ring_outside_memory_is_the_guests_fault)
{
    guest_boot(&rig);
    qemu_stop_rings(&rig);
    rig.queues[VHOST_RING_FROM_GUEST].layout.used = 0;
    qemu_start_rings(&rig);
    expect_refusal();
    qemu_stop_rings(&rig);
    guest_boot(&rig);
    close(link_open(&rig, GUEST_WINDOW).fd);
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(features_and_the_cid_are_offered),     CASE(a_message_may_arrive_byte_by_byte),
        CASE(bad_messages_end_the_conversation),    CASE(the_loop_ends_cleanly_when_qemu_leaves),
        CASE(connections_survive_a_pause),          CASE(a_reset_ends_connections_after_their_data),
        CASE(a_fault_costs_the_link_until_a_reset), CASE(a_ring_outside_memory_is_the_guests_fault),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
