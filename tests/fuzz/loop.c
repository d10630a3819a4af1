// The helpers of fuzz.h for parsers that read a socket on an event loop.
#include <poll.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "tests/fuzz/fuzz.h"

enum {
    TURNS_MAX = 10000,
    FDS_COUNTED = 128,
};

static int64_t steady_ms = 1000;

// Takes the place of the C library's, for libev too.
int clock_gettime(clockid_t clock, struct timespec *now)
{
    if (clock != CLOCK_MONOTONIC)
        return (int)syscall(SYS_clock_gettime, clock, now);
    *now = (struct timespec){steady_ms / 1000, steady_ms % 1000 * 1000000};
    return 0;
}

void fuzz_pass_time(int64_t ms)
{
    steady_ms += ms;
}

// A turn calls this before it polls, for ev_prepare watchers, and after. Only the last is work.
static void note_work(struct ev_loop *loop)
{
    *(bool *)ev_userdata(loop) = ev_pending_count(loop) > 0;
    ev_invoke_pending(loop);
}

void fuzz_run_loop(struct ev_loop *loop)
{
    bool busy;
    ev_set_userdata(loop, &busy);
    ev_set_invoke_pending_cb(loop, note_work);
    for (int turns = 0; turns == 0 || busy; turns++) {
        CHECK(turns < TURNS_MAX);
        ev_run(loop, EVRUN_NOWAIT);
    }
    ev_set_userdata(loop, NULL);
}

void fuzz_socket_pair(int *one, int *other)
{
    int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    *one = ends[0];
    *other = ends[1];
}

bool fuzz_receive(int fd, buf_t *bytes)
{
    ssize_t count;
    while ((count = buf_read(bytes, fd, 4 * KIB)) > 0)
        continue;
    return !io_would_block(count);
}

size_t fuzz_count_fds(void)
{
    struct pollfd fds[FDS_COUNTED];
    for (int fd = 0; fd < FDS_COUNTED; fd++)
        fds[fd] = (struct pollfd){.fd = fd};
    CHECK(poll(fds, FDS_COUNTED, 0) >= 0);
    size_t count = 0;
    for (int fd = 0; fd < FDS_COUNTED; fd++)
        count += !(fds[fd].revents & POLLNVAL);
    return count;
}
