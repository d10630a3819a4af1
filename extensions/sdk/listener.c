// A subscription: one event stream after another, until it is stopped or refused.
//
// Other threads and signal handlers touch only `state`, `stopping` and the pipe. The pipe is never
// read, so once stopped, every wait ends at once.
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/os.h"
#include "base/strv.h"
#include "extensions/sdk/host.h"
#include "proto/agentproto.h"
#include "proto/sse.h"

enum {
    FIRST_WAIT_MS = 100,
    LONGEST_WAIT_MS = 5 * SECOND_MS,
    IDLE_TIMEOUT_MS = 75 * SECOND_MS,
    // The largest frame that a guest can send, with room for what the server adds.
    EVENT_BYTES = FRAME_PAYLOAD_MAX + 64 * 1024,
};

struct shed_listener {
    shed_host_t *host;
    char *url;
    int first_wait_ms, longest_wait_ms, idle_timeout_ms;
    shed_message_fn *on_message;
    shed_state_fn *on_state;
    void *message_context, *state_context;
    atomic_int state;
    atomic_bool stopping;
    int stop_pipe[2];
};

// One attempt.
typedef struct {
    shed_listener_t *listener;
    sse_parser_t parser;
    int64_t heard_ms;      // when the server last showed life
    shed_error_t *problem; // why we hung up
} stream_t;

shed_listener_t *shed_listener_new(shed_host_t *host, const char *ns, shed_error_t **error)
{
    if (!host) {
        sdk_invalid(error, "the host is NULL");
        return NULL;
    }
    if (!sdk_check_namespace(ns, error))
        return NULL;
    shed_listener_t *listener = xcalloc(1, sizeof *listener);
    if (pipe2(listener->stop_pipe, O_CLOEXEC | O_NONBLOCK) != 0) {
        sdk_fail(error, SHED_ERROR_SYSTEM, "cannot make a pipe: %s", strerror(errno));
        free(listener);
        return NULL;
    }
    listener->host = host;
    listener->url = host_route(host, ns, "messages");
    listener->first_wait_ms = FIRST_WAIT_MS;
    listener->longest_wait_ms = LONGEST_WAIT_MS;
    listener->idle_timeout_ms = IDLE_TIMEOUT_MS;
    return listener;
}

void shed_listener_free(shed_listener_t *listener)
{
    if (!listener)
        return;
    close(listener->stop_pipe[0]);
    close(listener->stop_pipe[1]);
    free(listener->url);
    free(listener);
}

void shed_listener_set_state_handler(shed_listener_t *listener, shed_state_fn *handler,
                                     void *context)
{
    if (!listener)
        return;
    listener->on_state = handler;
    listener->state_context = context;
}

static bool check_idle(const shed_listener_t *listener, shed_error_t **error)
{
    if (!listener)
        return sdk_invalid(error, "the listener is NULL");
    return listener->state == SHED_LISTENER_IDLE ||
           sdk_invalid(error, "the listener has already been run");
}

bool shed_listener_set_backoff(shed_listener_t *listener, int first_ms, int longest_ms,
                               shed_error_t **error)
{
    if (!check_idle(listener, error))
        return false;
    if (first_ms <= 0 || longest_ms < first_ms)
        return sdk_invalid(error, "the first wait must be positive, and at most the longest");
    listener->first_wait_ms = first_ms;
    listener->longest_wait_ms = longest_ms;
    return true;
}

bool shed_listener_set_idle_timeout(shed_listener_t *listener, int timeout_ms, shed_error_t **error)
{
    if (!check_idle(listener, error))
        return false;
    if (timeout_ms <= 0)
        return sdk_invalid(error, "the timeout must be positive");
    listener->idle_timeout_ms = timeout_ms;
    return true;
}

void shed_listener_stop(shed_listener_t *listener)
{
    if (!listener || atomic_exchange(&listener->stopping, true))
        return;
    int saved = errno;
    UNUSED ssize_t written = write(listener->stop_pipe[1], "", 1);
    errno = saved;
}

shed_listener_state_t shed_listener_state(const shed_listener_t *listener)
{
    return listener ? (shed_listener_state_t)listener->state : SHED_LISTENER_IDLE;
}

static void report(shed_listener_t *listener, shed_listener_state_t state,
                   const shed_error_t *problem)
{
    listener->state = (int)state;
    if (listener->on_state)
        listener->on_state(listener->state_context, state, problem);
}

static void deliver(shed_listener_t *listener, const sse_event_t *event)
{
    autoerror shed_error_t *cause = NULL, *problem = NULL;
    shed_envelope_t *message = shed_envelope_parse(event->data, event->length, &cause);
    if (message) {
        listener->on_message(listener->message_context, message);
    } else {
        sdk_fail(&problem, SHED_ERROR_BAD_RESPONSE, "skipped an %s", shed_error_message(cause));
        report(listener, SHED_LISTENER_CONNECTED, problem);
    }
    shed_envelope_free(message);
}

static void on_open(void *context)
{
    stream_t *stream = context;
    report(stream->listener, SHED_LISTENER_CONNECTED, NULL);
    stream->heard_ms = clock_steady_ms();
}

static bool on_data(void *context, const char *bytes, size_t length)
{
    stream_t *stream = context;
    shed_listener_t *listener = stream->listener;
    sse_feed(&stream->parser, bytes, length);
    sse_event_t event;
    sse_result_t result = SSE_NEED_MORE;
    while (!listener->stopping && (result = sse_next(&stream->parser, &event)) == SSE_EVENT)
        if (str_equal(event.name, "message"))
            deliver(listener, &event);
    // Taken last, so that a slow handler does not pass for a silent server.
    stream->heard_ms = clock_steady_ms();
    if (result == SSE_TOO_LARGE)
        return sdk_fail(&stream->problem, SHED_ERROR_BAD_RESPONSE,
                        "the server sent a message larger than the limit of %d bytes", EVENT_BYTES);
    return !listener->stopping;
}

static bool should_hang_up(void *context)
{
    stream_t *stream = context;
    const shed_listener_t *listener = stream->listener;
    if (!stream->problem && clock_steady_ms() - stream->heard_ms > listener->idle_timeout_ms)
        sdk_fail(&stream->problem, SHED_ERROR_TIMEOUT, "heard nothing from %s for %d ms",
                 listener->url, listener->idle_timeout_ms);
    return listener->stopping || stream->problem;
}

// Follows one stream to its end, and returns why it ended.
static shed_error_t *subscribe(shed_listener_t *listener)
{
    stream_t stream = {listener, .parser.limit = EVENT_BYTES, .heard_ms = clock_steady_ms()};
    http_request_t request = {.method = "GET",
                              .url = listener->url,
                              .headers = STRINGS("Accept: " SSE_MEDIA_TYPE),
                              .stream_type = SSE_MEDIA_TYPE,
                              .on_open = on_open,
                              .on_data = on_data,
                              .cancelled = should_hang_up,
                              .cancel_fd = listener->stop_pipe[0],
                              .context = &stream};
    http_response_t response;
    host_exchange(listener->host, request, &response);
    if (!stream.problem)
        host_explain(listener->host, &response, &stream.problem);
    sse_parser_free(&stream.parser);
    buf_free(&response.body);
    return stream.problem;
}

static bool is_final(const shed_error_t *problem)
{
    int status = shed_error_status(problem);
    return status == 400 || status == 401 || status == 403 || status == 409 ||
           str_equal(shed_error_code(problem), SHED_ERROR_UNTRUSTED);
}

// Waits up to a quarter less than asked, so that a restarted server's listeners do not all knock
// at once.
static void rest(const shed_listener_t *listener, int64_t wait_ms)
{
    uint8_t chance;
    os_random(&chance, 1);
    int64_t deadline_ms = clock_steady_ms() + wait_ms - wait_ms * chance / 1024;
    for (int left; !listener->stopping && (left = clock_ms_until(deadline_ms)) > 0;)
        poll(&(struct pollfd){listener->stop_pipe[0], POLLIN, 0}, 1, left);
}

// Returns the server's refusal, or NULL once stopped.
static shed_error_t *persist(shed_listener_t *listener)
{
    for (int64_t wait_ms = listener->first_wait_ms; !listener->stopping; wait_ms *= 2) {
        int64_t began_ms = clock_steady_ms();
        shed_error_t *problem = subscribe(listener);
        if (is_final(problem))
            return problem;
        // A server that accepts and then hangs up at once must not be called in a tight loop.
        if (listener->state == SHED_LISTENER_CONNECTED &&
            clock_steady_ms() - began_ms >= listener->longest_wait_ms)
            wait_ms = listener->first_wait_ms;
        if (wait_ms > listener->longest_wait_ms)
            wait_ms = listener->longest_wait_ms;
        if (!listener->stopping)
            report(listener, SHED_LISTENER_RECONNECTING, problem);
        shed_error_free(problem);
        rest(listener, wait_ms);
    }
    return NULL;
}

bool shed_listener_run(shed_listener_t *listener, shed_message_fn *handler, void *context,
                       shed_error_t **error)
{
    if (!listener || !handler)
        return sdk_invalid(error, listener ? "the handler is NULL" : "the listener is NULL");
    int idle = SHED_LISTENER_IDLE;
    if (!atomic_compare_exchange_strong(&listener->state, &idle, SHED_LISTENER_CONNECTING))
        return check_idle(listener, error);
    listener->on_message = handler;
    listener->message_context = context;
    report(listener, SHED_LISTENER_CONNECTING, NULL);
    shed_error_t *refusal = persist(listener);
    bool stopped = !refusal;
    report(listener, stopped ? SHED_LISTENER_STOPPED : SHED_LISTENER_REFUSED, refusal);
    if (refusal && error)
        *error = refusal;
    else
        shed_error_free(refusal);
    return stopped;
}
