// The HTTP client, against a thread on loopback that sends given bytes.
#include <poll.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/http.h"
#include "base/sock.h"
#include "tests/unit/unit.h"

enum {
    PATIENCE_MS = 20000
};

typedef struct {
    int listener;
    const char *reply;
    bool linger; // wait for the client to hang up
} peer_t;

static void *serve_once(void *context)
{
    const peer_t *peer = context;
    poll(&(struct pollfd){.fd = peer->listener, .events = POLLIN}, 1, PATIENCE_MS);
    autoclose int fd = sock_accept(peer->listener);
    fd_set_nonblocking(fd, false);
    autobuf buf_t heard = {0};
    while (!strstr(buf_data(&heard), "\r\n\r\n") && buf_read(&heard, fd, KIB) > 0)
        continue;
    send(fd, peer->reply, strlen(peer->reply), MSG_NOSIGNAL);
    while (peer->linger && buf_read(&heard, fd, KIB) > 0)
        continue;
    return NULL;
}

// With no reply, nothing listens.
static http_response_t exchange(http_request_t request, const char *reply, bool linger)
{
    err_t err;
    peer_t peer = {sock_listen_tcp("127.0.0.1", 0, &err), reply, linger};
    autofree char *url = xasprintf("http://127.0.0.1:%d/", sock_port(peer.listener));
    request.method = "GET";
    request.url = url;
    request.timeout_ms = PATIENCE_MS;
    request.body_limit = 8;
    pthread_t thread;
    if (reply)
        pthread_create(&thread, NULL, serve_once, &peer);
    else
        fd_close(&peer.listener);
    http_response_t response;
    http_exchange(&request, &response, 1);
    if (reply)
        pthread_join(thread, NULL);
    fd_close(&peer.listener);
    return response;
}

static void assert_outcome(const char *reply, http_outcome_t outcome, const char *cause)
{
    http_response_t response = exchange((http_request_t){0}, reply, false);
    assert_int_equal(response.outcome, outcome);
    assert_contains(response.err.text, cause);
    buf_free(&response.body);
}

TEST(an_answer_is_collected_and_no_redirect_or_proxy_is_followed)
{
    // A proxy that is ours, and never answers.
    autoclose int proxy = sock_listen_tcp("127.0.0.1", 0, &(err_t){0});
    autofree char *proxy_url = xasprintf("http://127.0.0.1:%d", sock_port(proxy));
    setenv("http_proxy", proxy_url, 1);
    http_response_t response = exchange(
        (http_request_t){0}, "HTTP/1.1 302 Found\r\nLocation: /other\r\n\r\n12345678", false);
    unsetenv("http_proxy");
    assert_int_equal(response.outcome, HTTP_ANSWERED);
    assert_int_equal(response.status, 302);
    assert_string_equal(buf_data(&response.body), "12345678");
    buf_free(&response.body);
}

TEST(each_failure_is_told_apart)
{
    assert_outcome(NULL, HTTP_UNREACHABLE, "Connection refused");
    assert_outcome("", HTTP_BROKEN, "closed early");
    assert_outcome("SSH-2.0-libssh\r\n", HTTP_BROKEN, "not HTTP");
    assert_outcome("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n12", HTTP_BROKEN, "closed early");
    assert_outcome("HTTP/1.1 200 OK\r\n\r\n123456789", HTTP_BROKEN, "limit of 8 bytes");
}

static bool gather(void *context, const char *bytes, size_t length)
{
    buf_append(context, bytes, length);
    return true;
}

static bool has_gathered(void *context)
{
    return str_ends(buf_data(context), "limit");
}

TEST(a_stream_arrives_at_once_and_can_be_cancelled)
{
    autobuf buf_t seen = {0};
    http_request_t request = {
        .stream_type = "text/x", .on_data = gather, .cancelled = has_gathered, .context = &seen};
    http_response_t response = exchange(
        request, "HTTP/1.1 200 OK\r\nContent-Type: Text/X; a=b\r\n\r\nover the limit", true);
    assert_int_equal(response.outcome, HTTP_STOPPED);
    assert_true(response.streamed);
    assert_string_equal(buf_data(&seen), "over the limit");
}

TEST(a_refusal_is_never_streamed)
{
    autobuf buf_t seen = {0};
    http_request_t request = {.stream_type = "text/x", .on_data = gather, .context = &seen};
    http_response_t response =
        exchange(request, "HTTP/1.1 400 Bad\r\nContent-Type: text/x\r\n\r\nno", false);
    assert_false(response.streamed);
    assert_string_equal(buf_data(&response.body), "no");
    buf_free(&response.body);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_answer_is_collected_and_no_redirect_or_proxy_is_followed),
        cmocka_unit_test(each_failure_is_told_apart),
        cmocka_unit_test(a_stream_arrives_at_once_and_can_be_cancelled),
        cmocka_unit_test(a_refusal_is_never_streamed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
