// The stream link's framing and bounds, over a socket pair.
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/vmm/helpers/net/link.h"
#include "base/file.h"
#include "tests/unit/unit.h"

static link_t *open_link(int *peer)
{
    int ends[2];
    err_t err;
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    *peer = ends[1];
    link_t *link = link_new(LINK_STREAM, ends[0], &err);
    assert_non_null(link);
    return link;
}

static void collect(void *context, const uint8_t *frame, size_t length)
{
    buf_append(context, frame, length);
    buf_puts(context, "|");
}

TEST(frames_survive_any_split)
{
    static const char wire[] = "\0\0\0\3one\0\0\0\0\0\0\0\5three";
    for (size_t step = 1; step < sizeof wire; step++) {
        autoclose int peer = -1;
        autobuf buf_t seen = {0};
        link_t *link = open_link(&peer);
        for (size_t at = 0; at < sizeof wire - 1; at += step) {
            size_t left = sizeof wire - 1 - at;
            assert_true(fd_write_all(peer, wire + at, left < step ? left : step));
            assert_true(link_receive(link, collect, &seen));
        }
        assert_string_equal(buf_data(&seen), "one||three|");
        link_destroy(&link);
    }
}

TEST(an_oversized_frame_is_skipped)
{
    static const char filler[64 * KIB];
    autoclose int peer = -1;
    autobuf buf_t seen = {0};
    link_t *link = open_link(&peer);
    assert_true(fd_write_all(peer, "\0\x10\0\0", 4));
    for (size_t sent = 0; sent < MIB; sent += sizeof filler) {
        assert_true(fd_write_all(peer, filler, sizeof filler));
        assert_true(link_receive(link, collect, &seen));
    }
    assert_true(fd_write_all(peer, "\0\0\0\4next", 8));
    assert_true(link_receive(link, collect, &seen));
    assert_string_equal(buf_data(&seen), "next|");
    link_destroy(&link);
}

TEST(a_stalled_link_drops_whole_frames_past_its_bound)
{
    static const char frame[60000] = "frame";
    autoclose int peer = -1;
    autobuf buf_t wire = {0};
    link_t *link = open_link(&peer);
    for (int i = 0; i < 400; i++) {
        link_send(link, frame, sizeof frame);
        assert_true(link_flush(link) <= LINK_BACKLOG_MAX);
    }
    while (link_flush(link) > 0)
        buf_read(&wire, peer, MIB);
    link_destroy(&link);
    while (buf_read(&wire, peer, MIB) > 0)
        continue;
    assert_in_range(buf_len(&wire), LINK_BACKLOG_MAX - sizeof frame, 200 * sizeof frame);
    for (; buf_len(&wire) > 0; buf_consume(&wire, 4 + sizeof frame))
        assert_memory_equal(buf_data(&wire), "\0\0\352\140frame", 9);
}

TEST(a_close_is_reported_and_ends_the_backlog)
{
    int peer;
    link_t *link = open_link(&peer);
    close(peer);
    link_send(link, "frame", 5);
    assert_int_equal(link_flush(link), 0);
    assert_false(link_receive(link, collect, NULL));
    link_destroy(&link);
}

TEST(the_wrong_kind_of_descriptor_is_refused)
{
    err_t err;
    autoclose int fd = socket(AF_UNIX, SOCK_DGRAM, 0);
    assert_null(link_new(LINK_STREAM, fd, &err));
    assert_contains(err.text, "is not a stream socket");
    assert_null(link_new(LINK_TAP, fd, &err));
    assert_contains(err.text, "is not a tap");
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(frames_survive_any_split),
        cmocka_unit_test(an_oversized_frame_is_skipped),
        cmocka_unit_test(a_stalled_link_drops_whole_frames_past_its_bound),
        cmocka_unit_test(a_close_is_reported_and_ends_the_backlog),
        cmocka_unit_test(the_wrong_kind_of_descriptor_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
