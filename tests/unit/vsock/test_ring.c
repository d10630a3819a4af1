// Guest memory and virtqueues, with a driver that keeps the rules and one that does not.
#include <sys/eventfd.h>

#include "actors/vmm/helpers/vsock/packet.h"
#include "tests/unit/unit.h"
#include "tests/unit/vsock/driver.h"

static ram_t ram;
static memory_t memory;
static queue_t queue;
static ring_t ring;
static chain_t chain;
static err_t err;

static void restart(uint16_t position)
{
    queue_init(&queue, &ram, 0, position);
    ring.position = position;
    ring_attach(&ring, &memory, &queue.layout);
    assert_null(ring.fault);
}

static int set_up(UNUSED void **state)
{
    ram_open(&ram);
    assert_true(memory_add(&memory, &ram.region, ram.fd, &err));
    ring = (ring_t){.call_fd = eventfd(0, EFD_NONBLOCK)};
    restart(0);
    return 0;
}

static int tear_down(UNUSED void **state)
{
    fd_close(&ring.call_fd);
    memory_clear(&memory);
    ram_close(&ram);
    return 0;
}

static eventfd_t interrupts(void)
{
    eventfd_t count = 0;
    eventfd_read(ring.call_fd, &count);
    return count;
}

static void pass_chains(int count)
{
    for (int i = 0; i < count; i++) {
        queue_offer(&queue, 1, 1, false);
        assert_true(ring_peek(&ring, 0, false, &chain));
        ring_finish(&ring, &chain, 0);
    }
    assert_true(ring_publish(&ring));
}

static void expect_fault(const char *part)
{
    assert_false(ring_peek(&ring, 0, false, &chain));
    assert_contains(ring.fault, part);
    queue_offer(&queue, 1, 1, false);
    assert_false(ring_peek(&ring, 0, false, &chain));
    assert_true(ring_run_dry(&ring));
    assert_false(ring_publish(&ring));
    restart(0);
}

TEST(bad_regions_are_refused)
{
    const region_t regions[] = {
        {0, 0, 0, 0},          {0, RAM_SIZE + 1, 0, 0}, {0, RAM_SIZE, 0, 1},
        {0, 2, 0, UINT64_MAX}, {UINT64_MAX, 2, 0, 0},   {0, 2, UINT64_MAX, 0},
    };
    for (size_t i = 0; i < ARRAY_LEN(regions); i++)
        assert_false(memory_add(&memory, &regions[i], ram.fd, &err));
    for (size_t i = 1; i < MEMORY_REGIONS_MAX; i++)
        assert_true(memory_add(&memory, &ram.region, ram.fd, &err));
    assert_false(memory_add(&memory, &ram.region, ram.fd, &err));
}

TEST(a_buffer_may_cross_into_the_next_region)
{
    region_t next = {RAM_ADDRESS + RAM_SIZE, 100, 0, 20001};
    assert_true(memory_add(&memory, &next, ram.fd, &err));
    ram.bytes[RAM_SIZE - 1] = 'a';
    ram.bytes[next.file_offset] = 'b';
    queue_offer(&queue, 2, 0, false)->addr = next.guest_address - 1;
    assert_true(ring_peek(&ring, 0, false, &chain));
    assert_int_equal(chain.count, 2);
    assert_int_equal(chain.length, 2);
    assert_memory_equal(chain.parts[0].iov_base, "a", 1);
    assert_memory_equal(chain.parts[1].iov_base, "b", 1);
}

TEST(chains_pass_in_order_while_the_index_wraps)
{
    restart(UINT16_MAX - 5);
    for (uint32_t i = 1; i < 200; i++) {
        char *buffer = queue_next_buffer(&queue);
        queue_offer(&queue, i, 7, true);
        assert_false(ring_peek(&ring, 1, true, &chain));
        assert_true(ring_peek(&ring, 0, true, &chain));
        assert_int_equal(chain.length, i + 7);
        ring_finish(&ring, &chain, i);
        uint32_t written = 0;
        assert_null(queue_collect(&queue, &written));
        assert_true(ring_publish(&ring));
        assert_ptr_equal(queue_collect(&queue, &written), buffer);
        assert_int_equal(written, i);
    }
}

TEST(the_guest_is_interrupted_only_when_it_asks)
{
    pass_chains(3);
    assert_int_equal(interrupts(), 1);
    vring_used_event(&queue.vring) = 5;
    pass_chains(2);
    assert_int_equal(interrupts(), 0);
    pass_chains(1);
    ring_remind(&ring);
    assert_int_equal(interrupts(), 1);
    pass_chains(1);
    assert_int_equal(interrupts(), 0);
    ring_remind(&ring);
    assert_int_equal(interrupts(), 1);

    queue.layout.event_index = false;
    ring_attach(&ring, &memory, &queue.layout);
    pass_chains(1);
    assert_int_equal(interrupts(), 1);
    queue.vring.avail->flags = VRING_AVAIL_F_NO_INTERRUPT;
    pass_chains(1);
    assert_int_equal(interrupts(), 0);
}

TEST(a_dry_ring_asks_for_a_kick)
{
    pass_chains(3);
    assert_true(ring_run_dry(&ring));
    assert_int_equal(vring_avail_event(&queue.vring), 3);
    queue_offer(&queue, 1, 1, false);
    assert_false(ring_run_dry(&ring));
}

TEST(bad_layouts_are_faults)
{
    const ring_layout_t good = queue.layout;
    ring_layout_t bad[] = {good, good, good, good, good, good, good, good, good};
    bad[0].size = 0;
    bad[1].size = 48;
    bad[2].size = 2 * RING_SIZE_MAX;
    bad[3].descriptors += 8;
    bad[4].available += 1;
    bad[5].used += 2;
    bad[6].descriptors = RAM_QEMU_ADDRESS - 16;
    // Only the event index lies outside.
    bad[7].available = RAM_QEMU_ADDRESS + RAM_SIZE - 4 - 2 * QUEUE_SIZE;
    bad[8].used = RAM_QEMU_ADDRESS + RAM_SIZE - 4 - 8 * QUEUE_SIZE;
    for (size_t i = 0; i < ARRAY_LEN(bad); i++) {
        ring_attach(&ring, &memory, &bad[i]);
        expect_fault("a ring");
    }
}

TEST(bad_chains_are_faults)
{
    queue.vring.avail->idx = QUEUE_SIZE + 1;
    expect_fault("more buffers");
    queue.vring.avail->idx = UINT16_MAX;
    expect_fault("more buffers");
    queue_offer(&queue, 1, 1, false);
    queue.vring.avail->ring[0] = QUEUE_SIZE;
    expect_fault("out of range");
    queue_offer(&queue, 1, 1, false)->next = QUEUE_SIZE;
    expect_fault("out of range");
    queue_offer(&queue, 0, 0, false)->next = 0;
    expect_fault("loops");
    queue_offer(&queue, 1, 1, false)->flags |= VRING_DESC_F_INDIRECT;
    expect_fault("indirect");
    queue_offer(&queue, 1, 1, false)[1].flags |= VRING_DESC_F_WRITE;
    expect_fault("wrong way");
    queue_offer(&queue, 1, UINT32_MAX, false);
    expect_fault("outside");
    const uint64_t addresses[] = {0, RAM_ADDRESS - 1, RAM_ADDRESS + RAM_SIZE - 1, UINT64_MAX};
    for (size_t i = 0; i < ARRAY_LEN(addresses); i++) {
        queue_offer(&queue, 2, 0, false)->addr = addresses[i];
        expect_fault("outside");
    }

    // Each turn of this loop adds two parts.
    assert_true(memory_add(&memory, &(region_t){RAM_ADDRESS + RAM_SIZE, 100, 0, 0}, ram.fd, &err));
    *queue_offer(&queue, 0, 0, false) =
        (struct vring_desc){RAM_ADDRESS + RAM_SIZE - 1, 2, VRING_DESC_F_NEXT, 0};
    expect_fault("too many parts");
}

TEST(a_header_may_be_split_anywhere)
{
    struct virtio_vsock_hdr header = {GUEST_CID, HOST_CID, 1, 2, 3, 4, 5, 6, 7, 8};
    for (uint32_t split = 0; split <= sizeof header + 3; split++) {
        restart(0);
        memcpy(queue_next_buffer(&queue), &header, sizeof header);
        queue_offer(&queue, split, sizeof header + 3 - split, false);
        assert_true(ring_peek(&ring, 0, false, &chain));
        packet_t packet;
        assert_true(packet_decode(&chain, &packet));
        assert_memory_equal(&packet, (&(packet_t){2, 1, 4, 5, 3, 6, 7, 8}), sizeof packet);
    }
}

TEST(buffers_too_small_for_a_packet_are_not_used)
{
    packet_t packet = {0};
    queue_offer(&queue, PACKET_HEADER_SIZE - 1, 0, false);
    assert_true(ring_peek(&ring, 0, false, &chain));
    assert_false(packet_decode(&chain, &packet));
    restart(0);
    queue_offer(&queue, PACKET_HEADER_SIZE, 0, true);
    assert_false(packet_send(&ring, &packet));
    assert_contains(ring.fault, "too small");
}

TEST(no_corruption_yields_a_chain_outside_memory)
{
    uint32_t seed = 1;
    int chains = 0, faults = 0;
    for (int round = 0; round < 20000; round++) {
        restart((uint16_t)unit_random(&seed));
        for (int i = 0; i < 8; i++)
            queue_offer(&queue, unit_random(&seed) % 100, unit_random(&seed) % 5000, false);
        size_t span = (size_t)((char *)&vring_used_event(&queue.vring) - ram.bytes);
        for (int i = 0; i < 8; i++) {
            size_t place = unit_random(&seed) % span;
            ram.bytes[place] = (char)unit_random(&seed);
        }
        for (; ring_peek(&ring, 0, false, &chain); chains++) {
            assert_true(chain.head < QUEUE_SIZE);
            for (size_t i = 0; i < chain.count; i++) {
                size_t offset = (uintptr_t)chain.parts[i].iov_base - (uintptr_t)memory.starts[0];
                assert_true(offset < RAM_SIZE && chain.parts[i].iov_len <= RAM_SIZE - offset);
            }
            ring_finish(&ring, &chain, 0);
        }
        faults += ring.fault != NULL;
    }
    assert_true(chains > 1000 && faults > 1000);
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(bad_regions_are_refused),
        CASE(a_buffer_may_cross_into_the_next_region),
        CASE(chains_pass_in_order_while_the_index_wraps),
        CASE(the_guest_is_interrupted_only_when_it_asks),
        CASE(a_dry_ring_asks_for_a_kick),
        CASE(bad_layouts_are_faults),
        CASE(bad_chains_are_faults),
        CASE(a_header_may_be_split_anywhere),
        CASE(buffers_too_small_for_a_packet_are_not_used),
        CASE(no_corruption_yields_a_chain_outside_memory),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
