#include "tests/unit/unit.h"

#include <signal.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/http_server.h"
#include "base/sock.h"

#define POST(body_length) "POST /p HTTP/1.1\r\nContent-Length: " #body_length "\r\n\r\n"
#define HOLD "GET /hold HTTP/1.1\r\n\r\n"
#define RUN_UNTIL(condition)                                                                       \
    for (int64_t end_ms = clock_steady_ms() + MINUTE_MS; !(condition);                             \
         ev_run(rig.loop, EVRUN_NOWAIT))                                                           \
    assert_true(clock_ms_until(end_ms) > 0)

static struct {
    struct ev_loop *loop;
    http_server_t *server;
    char *path;
    http_call_t *held;
    int abandoned;
    buf_t heard;
} rig;

static void on_abandon(UNUSED void *context)
{
    rig.held = NULL;
    rig.abandoned++;
}

static const char *or_dash(const char *text)
{
    return text ? text : "-";
}

static void handle(UNUSED void *context, http_call_t *call)
{
    if (str_equal(http_call_path(call), "/hold")) {
        rig.held = call;
        http_call_on_abandon(call, on_abandon, NULL);
        return;
    }
    autofree char *text =
        xasprintf("<%s %s %s %s>", http_call_method(call), http_call_path(call),
                  or_dash(http_call_header(call, "x-name")), buf_data(http_call_body(call)));
    http_call_answer(call, 200, "text/plain", text, strlen(text));
}

static void refuse(UNUSED void *context, http_call_t *call, http_fault_t fault)
{
    static const int statuses[] = {[HTTP_FAULT_MALFORMED] = 400,
                                   [HTTP_FAULT_HEAD_TOO_LARGE] = 431,
                                   [HTTP_FAULT_BODY_TOO_LARGE] = 413,
                                   [HTTP_FAULT_BUSY] = 503};
    http_call_answer(call, statuses[fault], NULL, NULL, 0);
}

static int set_up(UNUSED void **state)
{
    static const http_service_t service = {3, 10, 15, handle, refuse};
    rig.loop = ev_loop_new(EVFLAG_AUTO);
    rig.path = unit_path("http.sock");
    rig.abandoned = 0;
    rig.server = http_server_new(rig.loop, sock_listen_unix(rig.path, &(err_t){0}), &service, NULL);
    return 0;
}

static int tear_down(UNUSED void **state)
{
    http_server_destroy(&rig.server);
    ev_loop_destroy(rig.loop);
    free(rig.path);
    buf_free(&rig.heard);
    return 0;
}

static void say(int fd, const char *text)
{
    assert_int_equal(write(fd, text, strlen(text)), strlen(text));
    ev_run(rig.loop, EVRUN_NOWAIT);
}

static int dial(const char *text)
{
    int fd = sock_connect_unix(rig.path, &(err_t){0});
    ev_run(rig.loop, EVRUN_NOWAIT);
    say(fd, text);
    return fd;
}

// Skips what the server sends, up to the end of `text`.
static void expect(int fd, const char *text)
{
    RUN_UNTIL((buf_read(&rig.heard, fd, 4096), strstr(buf_data(&rig.heard), text)));
    const char *heard = buf_data(&rig.heard);
    buf_consume(&rig.heard, (size_t)(strstr(heard, text) - heard) + strlen(text));
}

static void expect_refusal(const char *request, const char *status)
{
    autoclose int fd = dial(request);
    expect(fd, status);
    expect(fd, "Connection: close");
    RUN_UNTIL(buf_read(&rig.heard, fd, 4096) == 0);
}

TEST(a_request_may_be_split_anywhere)
{
    autoclose int fd = dial("");
    for (const char *at = "PUT /a%20b?c=d HTTP/1.1\r\nEmpty:\r\nX-NAME: me\r\nx-name: you\r\n"
                          "Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n";
         *at; at++)
        say(fd, (char[]){*at, '\0'});
    expect(fd, "Content-Length: 19\r\n\r\n<PUT /a%20b me abc>");
}

TEST(pipelined_requests_are_answered_in_order)
{
    autoclose int fd = dial(POST(1) "a" HOLD "HEAD / HTTP/1.1\r\n\r\n" POST(1) "b");
    expect(fd, "<POST /p - a>");
    RUN_UNTIL(rig.held);
    assert_true(io_would_block(buf_read(&rig.heard, fd, 1)));
    http_call_answer(rig.held, 204, NULL, NULL, 0);
    rig.held = NULL;
    expect(fd, "HTTP/1.1 204 No Content\r\n\r\nHTTP/1.1 200");
    expect(fd, "Content-Length: 11\r\n\r\nHTTP/1.1 200");
    expect(fd, "<POST /p - b>");
}

TEST(a_client_that_waits_is_told_to_continue)
{
    autoclose int fd = dial("POST / HTTP/1.1\r\nExpect: 100-Continue\r\nContent-Length: 1\r\n\r\n");
    expect(fd, "HTTP/1.1 100 Continue\r\n\r\n");
    say(fd, "a");
    expect(fd, "<POST / - a>");
}

TEST(a_client_that_leaves_abandons_its_call)
{
    int fd = dial(HOLD);
    RUN_UNTIL(rig.held);
    close(fd);
    RUN_UNTIL(rig.abandoned == 1);
}

TEST(bad_requests_are_refused)
{
    expect_refusal("nonsense\r\n\r\n", " 400 ");
    expect_refusal("POST / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
                   " 400 ");
    expect_refusal(POST(11), " 413 ");
    expect_refusal("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nb\r\n0123456789a",
                   " 413 ");
    autofree char *huge = xasprintf("GET / HTTP/1.1\r\nA: %0*d\r\n\r\n", HTTP_HEAD_MAX, 0);
    expect_refusal(huge, " 431 ");
    expect_refusal("GET / HTTP/1.0\r\n\r\n", " 200 ");
}

TEST(past_a_limit_a_client_is_refused_and_the_others_go_on)
{
    autoclose int first = dial(POST(10) "012345678");
    autoclose int second = dial(POST(10) "012345678");
    expect(second, " 503 ");
    autoclose int third = dial("");
    autoclose int fourth = dial("");
    expect(fourth, " 503 ");
    say(first, "9");
    expect(first, "0123456789>");
    say(third, POST(10) "abcdefghij");
    expect(third, "abcdefghij>");
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
#define RIGGED(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        RIGGED(a_request_may_be_split_anywhere),
        RIGGED(pipelined_requests_are_answered_in_order),
        RIGGED(a_client_that_waits_is_told_to_continue),
        RIGGED(a_client_that_leaves_abandons_its_call),
        RIGGED(bad_requests_are_refused),
        RIGGED(past_a_limit_a_client_is_refused_and_the_others_go_on),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
