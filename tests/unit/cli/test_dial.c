// The connections that the dialer hands over.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>

#include "base/sock.h"
#include "cli/dial.h"
#include "tests/unit/unit.h"

typedef struct {
    struct ev_loop *loop;
    int near, far;
} ends_t;

static void on_connection(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    ends_t *ends = watcher->data;
    ends->far = sock_accept(watcher->fd);
    dprintf(ends->far, "HTTP/1.1 101 Switching Protocols\r\n\r\n");
    ev_io_stop(loop, watcher);
}

static void on_dialled(void *context, const dial_result_t *result)
{
    ends_t *ends = context;
    ends->near = result->fd;
    ev_break(ends->loop, EVBREAK_ALL);
}

static int option(int fd, int level, int name)
{
    int value = 0;
    assert_int_equal(getsockopt(fd, level, name, &value, &(socklen_t){sizeof value}), 0);
    return value;
}

TEST(a_stream_holds_no_small_write_back_and_notices_a_vanished_server)
{
    err_t err;
    autoclose int listener = sock_listen_tcp("127.0.0.1", 0, &err);
    ends_t ends = {ev_loop_new(EVFLAG_NOENV), -1, -1};
    ev_io accepting = {.data = &ends};
    ev_io_init(&accepting, on_connection, listener, EV_READ);
    ev_io_start(ends.loop, &accepting);
    const client_server_t server = {
        .name = "lab", .host = "127.0.0.1", .http_port = sock_port(listener)};
    dialer_t *dialer = dialer_new(ends.loop, &server, &err);
    assert_non_null(dialer);
    dialer_get(dialer, DIAL_UPGRADE, "sheds/web/connect/80", on_dialled, &ends);
    ev_run(ends.loop, 0);
    assert_true(option(ends.near, IPPROTO_TCP, TCP_NODELAY));
    assert_true(option(ends.near, SOL_SOCKET, SO_KEEPALIVE));
    fd_close(&ends.near);
    fd_close(&ends.far);
    dialer_destroy(&dialer);
    ev_loop_destroy(ends.loop);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stream_holds_no_small_write_back_and_notices_a_vanished_server),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
