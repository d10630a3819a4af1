// shed-ext-aws-credentials: the endpoint from which AWS clients take a container's credentials.
// The loop speaks HTTP, and each question to the host has a thread.
#include <stdatomic.h>
#include <string.h>
#include <sys/socket.h>

#include "agent/loopback.h"
#include "base/http_server.h"
#include "base/log.h"
#include "extensions/credentials/guest/ask.h"
#include "extensions/credentials/guest/programs.h"
#include "extensions/guest/service.h"
#include "proto/bundled.h"

enum {
    DEFAULT_PORT = 499
};

typedef struct fetch {
    http_call_t *call; // NULL once the client has left
    json_t *response;
    err_t err;
    struct fetch *next;
} fetch_t;

static struct {
    struct ev_loop *loop;
    ev_async wake;
    _Atomic(fetch_t *) finished;
} server;

static void answer_text(http_call_t *call, int status, const char *text)
{
    http_call_answer(call, status, "text/plain; charset=utf-8", text, strlen(text));
}

static void answer_json(http_call_t *call, int status, const json_t *body)
{
    autofree char *text = json_line(body);
    http_call_add_header(call, "Cache-Control", "no-store");
    http_call_answer(call, status, "application/json", text, strlen(text));
}

static void answer_failure(http_call_t *call, const err_t *err)
{
    log_warn("%s", err->text);
    const char *text = err->code == ASK_UNANSWERED ? "credential request timed out" : err->text;
    autojson json_t *body = json_pack("{s:s,s:s,s:s}", "error", text, "message", text, "hint",
                                      "on the host, see `shed-host-agent status` and its log");
    answer_json(call, err->code == ASK_GARBLED ? 502 : 503, body);
}

static void answer(fetch_t *fetch)
{
    const json_t *from = fetch->response;
    // Packing fails if a required string is missing.
    autojson json_t *body = json_pack(
        "{s:s,s:s,s:s,s:s*}", "AccessKeyId", json_get_string(from, "access_key_id"),
        "SecretAccessKey", json_get_string(from, "secret_access_key"), "Token",
        json_get_string(from, "session_token"), "Expiration", json_get_string(from, "expiration"));
    if (from && !body)
        err_code(&fetch->err, ASK_GARBLED, "invalid response from host agent");
    if (body)
        answer_json(fetch->call, 200, body);
    else
        answer_failure(fetch->call, &fetch->err);
}

static void on_finished(UNUSED struct ev_loop *loop, UNUSED ev_async *watcher, UNUSED int events)
{
    for (fetch_t *fetch = atomic_exchange(&server.finished, NULL), *next; fetch; fetch = next) {
        next = fetch->next;
        if (fetch->call)
            answer(fetch);
        json_decref(fetch->response);
        free(fetch);
    }
}

static void run_fetch(void *context)
{
    fetch_t *fetch = context;
    autojson json_t *request = json_pack("{s:s}", "operation", "get_credentials");
    fetch->response = ask_host(request, &fetch->err);
    while (!atomic_compare_exchange_weak(&server.finished, &fetch->next, fetch))
        continue;
    ev_async_send(server.loop, &server.wake);
}

static void on_abandon(void *context)
{
    ((fetch_t *)context)->call = NULL;
}

static void start_fetch(http_call_t *call)
{
    fetch_t *fetch = xcalloc(1, sizeof *fetch);
    fetch->call = call;
    if (service_spawn(run_fetch, fetch)) {
        http_call_on_abandon(call, on_abandon, fetch);
    } else {
        free(fetch);
        answer_text(call, 503, "too many requests are waiting\n");
    }
}

// A web page can reach a forwarded port under a name of its own, and then read the answer.
static bool names_loopback(const char *host)
{
    autofree char *name = xstrndup(host, strcspn(host, ":"));
    return str_equal(name, "127.0.0.1") || str_equal(name, "localhost") ||
           str_starts(host, "[::1]");
}

static void handle(UNUSED void *context, http_call_t *call)
{
    const char *host = http_call_header(call, "Host");
    if (host && !names_loopback(host)) {
        answer_text(call, 403, "ask for 127.0.0.1 or localhost\n");
    } else if (!str_equal(http_call_path(call), "/credentials")) {
        answer_text(call, 404, "not found\n");
    } else if (!str_equal(http_call_method(call), "GET")) {
        http_call_add_header(call, "Allow", "GET");
        answer_text(call, 405, "method not allowed\n");
    } else {
        start_fetch(call);
    }
}

static void refuse(UNUSED void *context, http_call_t *call, http_fault_t fault)
{
    bool busy = fault == HTTP_FAULT_BUSY;
    answer_text(call, busy ? 503 : 400, busy ? "too many connections\n" : "bad request\n");
}

static int open_port(const args_t *args, err_t *err)
{
    int64_t port = DEFAULT_PORT;
    if (!args_int(args, "port", 1, UINT16_MAX, &port, err))
        return -1;
    int listener = loopback_listen(AF_INET, (int)port);
    if (listener < 0)
        err_errno(err, "cannot listen on 127.0.0.1:%d", (int)port);
    return listener;
}

static bool serve(const args_t *args, int listener, err_t *err)
{
    static const http_service_t service = {.connections_max = 512,
                                           .body_max = 64 * KIB,
                                           .bodies_max = MIB,
                                           .handle = handle,
                                           .refuse = refuse};
    if (!ask_open_daemon(NAMESPACE_AWS, args, err))
        return false;
    // epoll would go on watching the socket that an early copy has handed over.
    server.loop = ev_loop_new(EVBACKEND_POLL | EVFLAG_NOENV);
    ev_async_init(&server.wake, on_finished);
    ev_async_start(server.loop, &server.wake);
    http_server_new(server.loop, listener, &service, NULL);
    ev_run(server.loop, 0);
    return err_set(err, "the event loop has ended");
}

const extension_t aws_extension = {
    .namespace = NAMESPACE_AWS,
    .command = {.name = "shed-ext-aws-credentials",
                .summary = "Short-lived AWS credentials from the host",
                .flags = ARGS_FLAGS({"port", 0, "PORT", "Where to listen on 127.0.0.1 (499)"},
                                    PUBLISH_URL_FLAG),
                .run = extension_serve},
    .environment = "AWS_CONTAINER_CREDENTIALS_FULL_URI=http://127.0.0.1:499/credentials\n",
    .listen = open_port,
    .serve = serve,
};
