// Connections, from the client's socket to the guest's rings and back.
#include <errno.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/unit/vsock/rig.h"

static rig_t rig;
static char bulk[PAYLOAD_MAX];

static int set_up(UNUSED void **state)
{
    rig_open(&rig, NULL);
    guest_boot(&rig);
    return 0;
}

static int tear_down(UNUSED void **state)
{
    rig_close(&rig);
    return 0;
}

static void restart_with(device_limits_t limits)
{
    rig_close(&rig);
    rig_open(&rig, &limits);
    guest_boot(&rig);
}

static void client_write(const link_t *link, const char *text)
{
    assert_int_equal(write(link->fd, text, strlen(text)), strlen(text));
}

// Reads until the helper has no more, and returns how much came.
static size_t client_drain(const link_t *link)
{
    size_t total = 0;
    for (ssize_t count; (count = read(link->fd, bulk, sizeof bulk)) > 0; rig_run(&rig))
        total += (size_t)count;
    return total;
}

static void expect_data(const char *text)
{
    assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_RW).len, strlen(text));
    assert_memory_equal(rig.payload, text, strlen(text));
}

static void expect_shutdown(uint32_t flags)
{
    assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_SHUTDOWN).flags, flags);
}

static void expect_reset(link_t *link)
{
    assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_RST).src_port, link->host_port);
    client_expect_end(link->fd);
    fd_close(&link->fd);
}

static header_t await_packet(void)
{
    header_t header;
    while (!guest_receive(&rig, &header))
        rig_wait(&rig);
    return header;
}

// Sends until the credit is used up, and returns how much that took.
static uint32_t use_up_credit(const link_t *link)
{
    uint32_t sent = 0, forwarded = 0;
    for (uint32_t credit; (credit = CONNECTION_WINDOW - (sent - forwarded)) > 0;) {
        uint32_t size = credit < sizeof bulk ? credit : sizeof bulk;
        guest_write(&rig, link, bulk, size);
        sent += size;
        guest_send(&rig, link, VIRTIO_VSOCK_OP_CREDIT_REQUEST, 0);
        for (header_t header; guest_receive(&rig, &header);) {
            assert_int_equal(header.op, VIRTIO_VSOCK_OP_CREDIT_UPDATE);
            forwarded = header.fwd_cnt;
        }
    }
    return sent;
}

TEST(bytes_behind_a_line_sent_in_pieces_are_kept)
{
    link_t link = {.fd = client_dial(&rig, "CONNECT 10")};
    guest_expect_nothing(&rig);
    client_write(&link, "24\r\nhello\n");
    link = link_accept(&rig, link.fd, GUEST_WINDOW);
    expect_data("hello\n");
    guest_write(&rig, &link, "welcome", 7);
    client_expect(link.fd, "welcome");
    close(link.fd);
}

TEST(bad_lines_are_closed)
{
    const char *const lines[] = {"\n",
                                 "CONNECT\n",
                                 "CONNECT \n",
                                 "CONNECT -1\n",
                                 "CONNECT 1x\n",
                                 "CONNECT 4294967296\n",
                                 "GET / HTTP/1.1\r\n\r\n",
                                 "CONNECT 000000000000000000000000000000001\n"};
    for (size_t i = 0; i < ARRAY_LEN(lines); i++) {
        autoclose int fd = client_dial(&rig, lines[i]);
        client_expect_end(fd);
    }
    autoclose int fd = client_dial(&rig, "CONNECT 1");
    assert_int_equal(write(fd, "\0002\n", 3), 3);
    close(client_dial(&rig, "CONN"));
    guest_expect_nothing(&rig);
    client_expect_end(fd);
}

TEST(a_refusal_is_a_close)
{
    link_t link = {.fd = client_dial(&rig, "CONNECT 1024\nunread")};
    link.host_port = guest_expect(&rig, VIRTIO_VSOCK_OP_REQUEST).src_port;
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_RST, 0);
    client_expect_end(link.fd);
    guest_expect_nothing(&rig);
    close(link.fd);
}

TEST(a_handshake_has_a_deadline)
{
    restart_with((device_limits_t){.connections = 8, .handshake_seconds = 0.05});
    autoclose int silent = client_dial(&rig, "");
    autoclose int unanswered = client_dial(&rig, "CONNECT 1024\n");
    char byte;
    while (read(unanswered, &byte, 1) != 0)
        rig_wait(&rig);
    client_expect_end(silent);
    // On a stalled machine the deadline can pass before the guest is asked.
    header_t request;
    if (guest_receive(&rig, &request))
        assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_RST).src_port, request.src_port);
}

TEST(the_guest_cannot_connect_or_flood)
{
    link_t stray = {.host_port = 22};
    guest_send(&rig, &stray, VIRTIO_VSOCK_OP_REQUEST, 0);
    header_t reset = guest_expect(&rig, VIRTIO_VSOCK_OP_RST);
    assert_int_equal(reset.src_port, 22);
    assert_int_equal(reset.dst_port, GUEST_PORT);
    guest_send(&rig, &stray, VIRTIO_VSOCK_OP_RST, 0);
    guest_send(&rig, &stray, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    guest_expect_nothing(&rig);

    for (int i = 0; i < 2 * DEVICE_REFUSALS_MAX; i++)
        guest_send(&rig, &stray, VIRTIO_VSOCK_OP_REQUEST, 0);
    for (int i = 0; i < QUEUE_CHAINS + DEVICE_REFUSALS_MAX; i++)
        guest_expect(&rig, VIRTIO_VSOCK_OP_RST);
    guest_expect_nothing(&rig);
}

TEST(misaddressed_packets_reach_no_client)
{
    link_t link = link_open(&rig, GUEST_WINDOW);
    header_t good = guest_header(&link, VIRTIO_VSOCK_OP_RW);
    good.len = 1;
    header_t dropped[] = {good, good, good, good}, refused[] = {good, good, good};
    dropped[0].src_cid++;
    dropped[1].dst_cid++;
    dropped[2].len++;
    dropped[3].len = UINT32_MAX;
    refused[0].src_port++;
    refused[1].dst_port += DEVICE_CONNECTIONS_MAX;
    refused[2].type = VIRTIO_VSOCK_TYPE_SEQPACKET;
    for (size_t i = 0; i < ARRAY_LEN(dropped); i++)
        guest_send_raw(&rig, dropped[i], "x", 1);
    guest_expect_nothing(&rig);
    for (size_t i = 0; i < ARRAY_LEN(refused); i++) {
        guest_send_raw(&rig, refused[i], "x", 1);
        guest_expect(&rig, VIRTIO_VSOCK_OP_RST);
    }
    guest_send_raw(&rig, good, "yz", 2);
    client_expect(link.fd, "y");
    close(link.fd);
}

TEST(packets_out_of_turn_reset_their_connection)
{
    const uint16_t ops[] = {VIRTIO_VSOCK_OP_REQUEST, VIRTIO_VSOCK_OP_RESPONSE, 0, 99};
    for (size_t i = 0; i < ARRAY_LEN(ops); i++) {
        link_t link = link_open(&rig, GUEST_WINDOW);
        guest_send(&rig, &link, ops[i], 0);
        expect_reset(&link);
    }
    link_t link = link_open(&rig, GUEST_WINDOW);
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_SHUTDOWN, VIRTIO_VSOCK_SHUTDOWN_SEND);
    guest_write(&rig, &link, "late", 4);
    expect_reset(&link);
    link.fd = client_dial(&rig, "CONNECT 1024\n");
    link.host_port = guest_expect(&rig, VIRTIO_VSOCK_OP_REQUEST).src_port;
    guest_write(&rig, &link, "OK 1\n", 5);
    expect_reset(&link);
}

TEST(the_guests_credit_is_kept_to)
{
    link_t link = link_open(&rig, 4);
    client_write(&link, "abcdefgh");
    shutdown(link.fd, SHUT_WR);
    expect_data("abcd");
    guest_expect_nothing(&rig);
    link.window = 2;
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    link.forwarded = 1000; // more than was ever sent
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    guest_expect_nothing(&rig);
    link.window = link.forwarded = 4;
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    expect_data("efgh");
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_SEND);
    close(link.fd);
}

TEST(a_guest_with_a_small_window_gets_credit_early)
{
    link_t link = link_open(&rig, 128);
    guest_write(&rig, &link, bulk, 128);
    assert_int_equal(guest_expect(&rig, VIRTIO_VSOCK_OP_CREDIT_UPDATE).fwd_cnt, 128);
    close(link.fd);
}

TEST(a_slow_client_delays_nobody_and_loses_nothing)
{
    link_t slow = link_open(&rig, GUEST_WINDOW), other = link_open(&rig, GUEST_WINDOW);
    uint32_t sent = use_up_credit(&slow);
    guest_write(&rig, &other, "quick", 5);
    client_expect(other.fd, "quick");
    guest_send(&rig, &slow, VIRTIO_VSOCK_OP_SHUTDOWN, SHUTDOWN_BOTH);
    guest_expect(&rig, VIRTIO_VSOCK_OP_RST);
    assert_int_equal(client_drain(&slow), sent);
    client_expect_end(slow.fd);
    close(slow.fd);
    close(other.fd);
}

TEST(sending_beyond_credit_is_a_reset)
{
    link_t link = link_open(&rig, GUEST_WINDOW);
    uint32_t sent = use_up_credit(&link);
    guest_write(&rig, &link, "x", 1);
    assert_int_equal(client_drain(&link), sent);
    expect_reset(&link);
}

TEST(connections_take_turns_at_an_empty_ring)
{
    link_t greedy = link_open(&rig, UINT32_MAX), modest = link_open(&rig, GUEST_WINDOW);
    rig.starving = true;
    while (write(greedy.fd, bulk, sizeof bulk) > 0)
        rig_run(&rig);
    client_write(&modest, "me too");
    header_t header;
    while (guest_receive(&rig, &header))
        assert_int_equal(header.src_port, greedy.host_port);
    guest_write(&rig, &modest, "still heard", 11);
    client_expect(modest.fd, "still heard");

    rig.starving = false;
    size_t before = 0;
    while ((header = guest_expect(&rig, VIRTIO_VSOCK_OP_RW)).src_port != modest.host_port)
        before += header.len;
    assert_true(before <= PAYLOAD_MAX);
    close(greedy.fd);
    close(modest.fd);
}

TEST(the_client_may_finish_first)
{
    link_t link = link_open(&rig, GUEST_WINDOW);
    client_write(&link, "question");
    shutdown(link.fd, SHUT_WR);
    expect_data("question");
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_SEND);
    guest_write(&rig, &link, "answer", 6);
    client_expect(link.fd, "answer");
    client_expect_nothing(link.fd);
    close(link.fd);
    expect_shutdown(SHUTDOWN_BOTH);
    guest_expect_nothing(&rig);
}

TEST(the_guest_may_finish_first)
{
    link_t link = link_open(&rig, GUEST_WINDOW);
    uint32_t sent = use_up_credit(&link);
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_SHUTDOWN, VIRTIO_VSOCK_SHUTDOWN_SEND);
    client_write(&link, "more");
    expect_data("more");
    assert_int_equal(client_drain(&link), sent);
    client_expect_end(link.fd);
    client_write(&link, "and more");
    close(link.fd);
}

TEST(each_side_learns_that_the_other_stopped_listening)
{
    link_t link = link_open(&rig, GUEST_WINDOW);
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_SHUTDOWN, VIRTIO_VSOCK_SHUTDOWN_RCV);
    assert_int_equal(write(link.fd, "x", 1), -1);
    assert_int_equal(errno, EPIPE);
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_SEND);
    guest_write(&rig, &link, "heard", 5);
    client_expect(link.fd, "heard");

    link_t deaf = link_open(&rig, GUEST_WINDOW);
    shutdown(deaf.fd, SHUT_RD);
    guest_write(&rig, &deaf, "unheard", 7);
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_RCV);
    client_write(&deaf, "heard");
    expect_data("heard");
    close(link.fd);
    close(deaf.fd);
}

TEST(a_close_is_told_at_once_and_the_data_follows)
{
    link_t link = link_open(&rig, 0);
    use_up_credit(&link);
    client_write(&link, "farewell");
    close(link.fd);
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_RCV);
    guest_expect_nothing(&rig);
    link.window = 100;
    guest_send(&rig, &link, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    expect_data("farewell");
    expect_shutdown(SHUTDOWN_BOTH);
}

TEST(a_closed_client_waits_only_for_a_guest_that_has_finished_sending)
{
    restart_with((device_limits_t){8, .handshake_seconds = 3600, .linger_seconds = 0.04});
    link_t orderly = link_open(&rig, 0), abandoned = link_open(&rig, 0);
    guest_send(&rig, &orderly, VIRTIO_VSOCK_OP_SHUTDOWN, VIRTIO_VSOCK_SHUTDOWN_SEND);
    client_write(&orderly, "kept");
    close(orderly.fd);
    expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_RCV);
    client_write(&abandoned, "lost");
    close(abandoned.fd);
    header_t header;
    do {
        header = await_packet();
        assert_int_equal(header.src_port, abandoned.host_port);
    } while (header.op != VIRTIO_VSOCK_OP_RST);
    orderly.window = 100;
    guest_send(&rig, &orderly, VIRTIO_VSOCK_OP_CREDIT_UPDATE, 0);
    expect_data("kept");
    expect_shutdown(SHUTDOWN_BOTH);
}

TEST(connections_are_many_but_limited)
{
    enum {
        MANY = 2100
    };
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    if (setrlimit(RLIMIT_NOFILE, &files) != 0 || files.rlim_cur < 2 * MANY + 100) {
        print_message("the hard limit on open files is too low\n");
        skip();
    }
    restart_with((device_limits_t){MANY, .handshake_seconds = 3600, .linger_seconds = 3600});
    static link_t links[MANY];
    for (size_t i = 0; i < MANY; i++)
        links[i] = link_open(&rig, GUEST_WINDOW);
    autoclose int extra = client_dial(&rig, "");
    client_expect_end(extra);
    // Enough to bring the ports round to the slots that are still in use.
    for (size_t i = 0; i < DEVICE_CONNECTIONS_MAX; i++) {
        close(links[0].fd);
        expect_shutdown(VIRTIO_VSOCK_SHUTDOWN_RCV);
        expect_shutdown(SHUTDOWN_BOTH);
        links[0] = link_open(&rig, GUEST_WINDOW);
    }
    for (size_t i = 0; i < MANY; i++) {
        autofree char *text = xasprintf("%zu", i);
        guest_write(&rig, &links[i], text, strlen(text));
        client_expect(links[i].fd, text);
        close(links[i].fd);
    }
}

#define CASE(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(bytes_behind_a_line_sent_in_pieces_are_kept),
        CASE(bad_lines_are_closed),
        CASE(a_refusal_is_a_close),
        CASE(a_handshake_has_a_deadline),
        CASE(the_guest_cannot_connect_or_flood),
        CASE(misaddressed_packets_reach_no_client),
        CASE(packets_out_of_turn_reset_their_connection),
        CASE(the_guests_credit_is_kept_to),
        CASE(a_guest_with_a_small_window_gets_credit_early),
        CASE(a_slow_client_delays_nobody_and_loses_nothing),
        CASE(sending_beyond_credit_is_a_reset),
        CASE(connections_take_turns_at_an_empty_ring),
        CASE(the_client_may_finish_first),
        CASE(the_guest_may_finish_first),
        CASE(each_side_learns_that_the_other_stopped_listening),
        CASE(a_close_is_told_at_once_and_the_data_follows),
        CASE(a_closed_client_waits_only_for_a_guest_that_has_finished_sending),
        CASE(connections_are_many_but_limited),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
