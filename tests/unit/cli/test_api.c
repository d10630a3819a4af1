// How long a request waits for a server that works slowly.
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/sock.h"
#include "cli/api.h"
#include "proto/errors.h"
#include "proto/sse.h"
#include "tests/unit/unit.h"

enum {
    TIMEOUT_MS = 1500,
    BEAT_US = 50000,
    BEATS = 40, // which take longer than the timeout
};

static err_t err;

static _Noreturn void serve(int listener, bool finishes)
{
    fd_set_nonblocking(listener, false);
    int client = sock_accept(listener);
    dprintf(client, "HTTP/1.1 200 OK\r\nContent-Type: " SSE_MEDIA_TYPE "\r\n\r\n");
    for (int i = 0; finishes && i < BEATS; i++) {
        dprintf(client, SSE_KEEPALIVE);
        usleep(BEAT_US);
    }
    if (finishes)
        dprintf(client, "event: complete\ndata: {}\n\n");
    for (;;)
        pause();
}

static bool call(bool while_heard, bool server_finishes)
{
    int listener = sock_listen_tcp("127.0.0.1", 0, &err);
    assert_true(listener >= 0);
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0)
        serve(listener, server_finishes);
    const client_server_t server = {.host = "127.0.0.1", .http_port = sock_port(listener)};
    const api_request_t request = {"GET", "slow", .timeout_ms = TIMEOUT_MS,
                                   .while_heard = while_heard, .if_abandoned = "It is undone."};
    autojson json_t *answer = api_call(&server, &request, &err);
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    close(listener);
    return answer;
}

TEST(a_server_that_is_heard_from_outlasts_the_timeout_only_if_asked)
{
    assert_true(call(true, true));
    assert_false(call(false, true));
    assert_int_equal(err.code, ERR_TIMEOUT);
}

TEST(a_silent_server_is_given_up)
{
    assert_false(call(true, false));
    assert_int_equal(err.code, ERR_TIMEOUT);
    assert_contains(err.text, "of silence\nIt is undone.");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_server_that_is_heard_from_outlasts_the_timeout_only_if_asked),
        cmocka_unit_test(a_silent_server_is_given_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
