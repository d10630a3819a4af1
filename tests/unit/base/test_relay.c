#include <errno.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/relay.h"
#include "base/sock.h"
#include "tests/unit/unit.h"

enum {
    PAIRS_MAX = 2 * RELAY_PIPES_MAX, // so that some have to copy
    PATIENCE_MS = 60000,
};

static struct ev_loop *loop;
static relays_t *relays;
static size_t ended;
static int64_t deadline_ms;

static int set_up(UNUSED void **state)
{
    loop = ev_loop_new(EVFLAG_NOENV);
    relays = relays_new(loop);
    ended = 0;
    deadline_ms = clock_steady_ms() + PATIENCE_MS;
    return 0;
}

static int tear_down(UNUSED void **state)
{
    relays_destroy(&relays);
    ev_loop_destroy(loop);
    return 0;
}

static void turn(int flags)
{
    assert_true(clock_ms_until(deadline_ms) > 0);
    ev_run(loop, flags);
}

// Returns our end of a new connection.
static int connection(int family, int *far)
{
    int fds[2];
    if (family == AF_UNIX) {
        assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, fds), 0);
    } else {
        autoclose int listener = sock_listen_tcp("127.0.0.1", 0, &(err_t){0});
        struct sockaddr_in place = {AF_INET, htons(sock_port(listener)),
                                    .sin_addr = {htonl(INADDR_LOOPBACK)}};
        fds[0] = socket(AF_INET, SOCK_STREAM, 0);
        assert_int_equal(connect(fds[0], (struct sockaddr *)&place, sizeof place), 0);
        fd_set_nonblocking(listener, false);
        fds[1] = sock_accept(listener);
    }
    fd_set_nonblocking(fds[0], true);
    fd_set_nonblocking(fds[1], true);
    *far = fds[1];
    return fds[0];
}

static void on_done(UNUSED void *context)
{
    ended++;
}

// Joins a TCP socket, which is sent `first`, to a Unix one.
static void join(int *tcp, int *local, const char *first)
{
    relay_side_t one = {.first = first, .first_length = strlen(first)}, other = {0};
    *tcp = connection(AF_INET, &one.fd);
    *local = connection(AF_UNIX, &other.fd);
    relay_start(relays, one, other, on_done, NULL);
}

static char *read_to_end(int fd)
{
    buf_t all = {0};
    for (ssize_t count; (count = buf_read(&all, fd, 64 * KIB)) > 0 || io_would_block(count);)
        turn(EVRUN_NOWAIT);
    return buf_take(&all);
}

// Writes numbered bytes until nothing more is taken, and returns how many.
static size_t fill(int fd, uint32_t *seed)
{
    static uint8_t pattern[64 * KIB + 251];
    for (size_t i = 0; i < sizeof pattern; i++)
        pattern[i] = (uint8_t)(i % 251 + 1);
    size_t sent = 0;
    for (int refusals = 0; refusals < 3; turn(EVRUN_NOWAIT)) {
        ssize_t count = write(fd, pattern + sent % 251, unit_random(seed) % (64 * KIB) + 1);
        refusals = count < 0 ? refusals + 1 : 0;
        sent += count < 0 ? 0 : (size_t)count;
        assert_true(sent < 64 * MIB);
    }
    return sent;
}

static void expect_filling(int fd, size_t length)
{
    autofree char *got = read_to_end(fd);
    size_t same = 0;
    while ((uint8_t)got[same] == same % 251 + 1)
        same++;
    assert_int_equal(same, length);
    assert_int_equal(got[same], 0);
}

static size_t open_files(void)
{
    autostrv strv_t names = {0};
    assert_true(dir_list("/dev/fd", &names, &(err_t){0}));
    return names.count;
}

TEST(each_direction_ends_by_itself)
{
    autoclose int tcp, local;
    join(&tcp, &local, "first ");
    assert_int_equal(write(local, "second", 6), 6);
    shutdown(local, SHUT_WR);
    autofree char *down = read_to_end(tcp);
    assert_string_equal(down, "first second");
    assert_int_equal(ended, 0);
    assert_int_equal(write(tcp, "late", 4), 4);
    shutdown(tcp, SHUT_WR);
    autofree char *up = read_to_end(local);
    assert_string_equal(up, "late");
    assert_int_equal(ended, 1);
}

TEST(stalled_relays_share_few_pipes_and_lose_nothing)
{
    uint32_t seed = 1;
    int tcp[PAIRS_MAX], local[PAIRS_MAX];
    size_t sent[PAIRS_MAX], before = open_files();
    for (size_t i = 0; i < PAIRS_MAX; i++) {
        join(&tcp[i], &local[i], "");
        sent[i] = fill(i % 2 ? tcp[i] : local[i], &seed);
    }
    assert_true(open_files() - before <= 4 * PAIRS_MAX + 2 * RELAY_PIPES_MAX);
    for (size_t i = 0; i < PAIRS_MAX; i++) {
        close(i % 2 ? tcp[i] : local[i]);
        autoclose int reader = i % 2 ? local[i] : tcp[i];
        expect_filling(reader, sent[i]);
    }
    while (ended < PAIRS_MAX)
        turn(EVRUN_ONCE);
    assert_int_equal(open_files(), before);
}

TEST(last_words_reach_a_peer_that_is_still_sending)
{
    uint32_t seed = 2;
    autoclose int tcp, local;
    join(&tcp, &local, "");
    fill(tcp, &seed);
    size_t sent = fill(local, &seed);
    fd_close(&local);
    for (int i = 0; i < 100; i++, turn(EVRUN_NOWAIT))
        assert_true(write(tcp, "more", 4) > 0 || errno == EAGAIN);
    expect_filling(tcp, sent);
    while (!ended)
        turn(EVRUN_ONCE);
}

TEST(a_side_that_has_gone_ends_the_relay_though_the_other_is_silent)
{
    autoclose int tcp, local;
    join(&tcp, &local, "");
    fd_close(&local);
    while (!ended)
        turn(EVRUN_ONCE);
    assert_int_equal(relays_count(relays), 0);
}

TEST(urgent_data_does_not_cut_a_stream_short)
{
    autoclose int tcp, local;
    join(&tcp, &local, "");
    assert_int_equal(send(tcp, "before!", 7, MSG_OOB), 7);
    assert_int_equal(write(tcp, " after", 6), 6);
    shutdown(tcp, SHUT_WR);
    autofree char *got = read_to_end(local);
    assert_string_equal(got, "before after");
}

#define RELAY_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
    const struct CMUnitTest tests[] = {
        RELAY_TEST(each_direction_ends_by_itself),
        RELAY_TEST(stalled_relays_share_few_pipes_and_lose_nothing),
        RELAY_TEST(last_words_reach_a_peer_that_is_still_sending),
        RELAY_TEST(a_side_that_has_gone_ends_the_relay_though_the_other_is_silent),
        RELAY_TEST(urgent_data_does_not_cut_a_stream_short),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
