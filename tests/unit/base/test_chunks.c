// Streams over a connection that has no half-close.
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/chunks.h"
#include "tests/unit/unit.h"

enum {
    TURNS_MAX = 100000
};

typedef struct {
    struct ev_loop *loop;
    chunks_t *sets[2];
    int ends[2]; // the host's bare stream, and the guest's or else its wire
} rig_t;

static rig_t rig_new(bool raw_guest)
{
    rig_t rig = {.loop = ev_loop_new(0)};
    int wires[2];
    err_t err;
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, wires), 0);
    rig.sets[0] = chunks_new(rig.loop, CHUNKS_HOST);
    rig.sets[1] = chunks_new(rig.loop, CHUNKS_GUEST);
    rig.ends[0] = chunks_open(rig.sets[0], &wires[0], "", &err);
    rig.ends[1] = raw_guest ? wires[1] : chunks_open(rig.sets[1], &wires[1], "", &err);
    return rig;
}

static void rig_free(rig_t *rig)
{
    for (size_t i = 0; i < 2; i++) {
        fd_close(&rig->ends[i]);
        chunks_destroy(&rig->sets[i]);
    }
    ev_loop_destroy(rig->loop);
}

// A stream that is over leaves no watcher.
static void assert_over(const rig_t *rig)
{
    for (int turns = 0; ev_run(rig->loop, EVRUN_NOWAIT); turns++)
        assert_true(turns < TURNS_MAX);
}

TEST(both_directions_arrive_whole_and_end_by_themselves)
{
    for (uint32_t round = 1; round <= 20; round++) {
        uint32_t seed = round * 2654435761U;
        rig_t rig = rig_new(false);
        buf_t sent[2] = {0}, unsent[2] = {0}, got[2] = {0};
        bool ended[2] = {0};
        for (size_t side = 0; side < 2; side++) {
            for (uint32_t words = unit_random(&seed) % (round * round * 500); words > 0; words--)
                buf_append(&sent[side], &(uint32_t){unit_random(&seed)}, sizeof(uint32_t));
            buf_append(&unsent[side], buf_data(&sent[side]), buf_len(&sent[side]));
        }
        for (int turns = 0; !ended[0] || !ended[1]; turns++) {
            assert_true(turns < TURNS_MAX);
            size_t side = unit_random(&seed) % 2;
            if (unit_random(&seed) % 3 == 0)
                ended[side] = buf_read(&got[side], rig.ends[side], 1 + seed % 100000) == 0;
            else if (buf_len(&unsent[side]))
                buf_write(&unsent[side], rig.ends[side]);
            else
                shutdown(rig.ends[side], SHUT_WR);
            ev_run(rig.loop, EVRUN_NOWAIT);
        }
        for (size_t side = 0; side < 2; side++) {
            assert_int_equal(buf_len(&got[side]), buf_len(&sent[!side]));
            assert_memory_equal(buf_data(&got[side]), buf_data(&sent[!side]), buf_len(&got[side]));
            buf_free(&got[side]);
            buf_free(&sent[!side]);
            buf_free(&unsent[side]);
        }
        assert_over(&rig);
        rig_free(&rig);
    }
}

TEST(a_side_that_closes_is_heard_out_and_stops_the_others_writes)
{
    for (size_t leaver = 0; leaver < 2; leaver++) {
        rig_t rig = rig_new(false);
        int other = rig.ends[!leaver];
        char text[8];
        assert_int_equal(write(rig.ends[leaver], "bye", 3), 3);
        fd_close(&rig.ends[leaver]);
        assert_over(&rig);
        assert_int_equal(write(other, "x", 1), -1);
        assert_int_equal(read(other, text, sizeof text), 3);
        assert_int_equal(read(other, text, sizeof text), 0);
        rig_free(&rig);
    }
}

TEST(a_stalled_reader_holds_back_its_sender)
{
    static const char zeros[CHUNK_BYTES_MAX];
    rig_t rig = rig_new(false);
    size_t taken = 0;
    for (int turns = 0; turns < 1000; turns++) {
        ssize_t count = write(rig.ends[1], zeros, sizeof zeros);
        taken += count > 0 ? (size_t)count : 0;
        ev_run(rig.loop, EVRUN_NOWAIT);
    }
    assert_in_range(taken, 1, 16 * MIB);
    rig_free(&rig);
}

TEST(a_chunk_that_is_too_long_cuts_the_stream_after_what_came_before)
{
    static const char wire[] = "\0\0\0\2hi\0\1\0\1more";
    rig_t rig = rig_new(true);
    char text[8];
    assert_int_equal(write(rig.ends[1], wire, sizeof wire), sizeof wire);
    assert_over(&rig);
    assert_int_equal(read(rig.ends[0], text, sizeof text), 2);
    assert_int_equal(read(rig.ends[0], text, sizeof text), 0);
    rig_free(&rig);
}

TEST(a_far_side_that_neither_reads_nor_ends_is_given_up)
{
    static const char bytes[CHUNK_BYTES_MAX];
    for (int clogged = 0; clogged < 2; clogged++) {
        rig_t rig = {.loop = ev_loop_new(0)};
        int wires[2];
        assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, wires), 0);
        rig.sets[0] = chunks_new(rig.loop, CHUNKS_HOST);
        chunks_set_linger(rig.sets[0], 0.001);
        rig.ends[0] = chunks_open(rig.sets[0], &wires[0], "", &(err_t){0});
        rig.ends[1] = wires[1];
        while (clogged && write(rig.ends[0], bytes, sizeof bytes) > 0)
            ev_run(rig.loop, EVRUN_NOWAIT);

        // One that has only ended its direction may wait for as long as it likes.
        shutdown(rig.ends[0], SHUT_WR);
        for (int turns = 0; turns < 20; turns++)
            assert_true(ev_run(rig.loop, EVRUN_ONCE));
        fd_close(&rig.ends[0]);
        for (int turns = 0; ev_run(rig.loop, EVRUN_ONCE); turns++)
            assert_true(turns < 100);
        assert_int_equal(write(rig.ends[1], "x", 1), -1);
        rig_free(&rig);
    }
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(both_directions_arrive_whole_and_end_by_themselves),
        cmocka_unit_test(a_side_that_closes_is_heard_out_and_stops_the_others_writes),
        cmocka_unit_test(a_stalled_reader_holds_back_its_sender),
        cmocka_unit_test(a_chunk_that_is_too_long_cuts_the_stream_after_what_came_before),
        cmocka_unit_test(a_far_side_that_neither_reads_nor_ends_is_given_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
