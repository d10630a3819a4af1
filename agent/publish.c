#include "agent/publish.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>

#include "agent/loopback.h"
#include "agent/outbox.h"
#include "base/http_server.h"
#include "base/json.h"
#include "base/log.h"
#include "base/text.h"
#include "proto/bus.h"
#include "proto/errors.h"
#include "proto/json_scan.h"

#define JSON_MEDIA_TYPE "application/json"
#define LISTEN_RETRY_S 1.0

enum {
    CONNECTIONS_MAX = 4096,
    BODIES_MAX = 64 * PUBLISH_BODY_MAX,
};

static void answer_error(http_call_t *call, const err_t *err)
{
    autojson json_t *body = error_body(err);
    autofree char *line = json_line(body);
    autofree char *text = xasprintf("%s\n", line);
    http_call_answer(call, error_status(err->code), JSON_MEDIA_TYPE, text, strlen(text));
}

static void on_end(void *call, const frame_t *response, const err_t *err)
{
    if (err) {
        answer_error(call, err);
    } else if (response) {
        autobuf buf_t line = {0};
        buf_append(&line, response->payload, response->length);
        buf_puts(&line, "\n");
        http_call_answer(call, 200, JSON_MEDIA_TYPE, buf_data(&line), buf_len(&line));
    } else {
        http_call_answer(call, 202, NULL, NULL, 0);
    }
}

static void on_abandon(void *post)
{
    outbox_cancel(post);
}

static bool is_null(const char *text)
{
    return !text || str_equal(text, "null");
}

static bool read_string(const char *name, const char *text, json_t **value, err_t *err)
{
    return is_null(text) ||
           (text[0] == '"' && (*value = json_loads(text, JSON_DECODE_ANY, NULL))) ||
           err_code(err, ERR_INVALID_BODY, "'%s' must be a string of UTF-8 text", name);
}

static bool read_timeout(const char *text, int64_t *timeout_ms, err_t *err)
{
    *timeout_ms = PUBLISH_TIMEOUT_MS;
    return is_null(text) || text_to_int(text, 1, PUBLISH_TIMEOUT_MAX_MS, timeout_ms) ||
           err_code(err, ERR_INVALID_BODY, "'timeout_ms' must be a whole number from 1 to %d",
                    PUBLISH_TIMEOUT_MAX_MS);
}

static bool make_envelope(const char *namespace, const char *type, const char *payload,
                          envelope_t *envelope, err_t *err)
{
    if (str_empty(type))
        type = ENVELOPE_REQUEST;
    if (!namespace_check(namespace, err))
        return false;
    if (!str_equal(type, ENVELOPE_REQUEST) && !str_equal(type, ENVELOPE_EVENT))
        return err_code(err, ERR_INVALID_TYPE, "'type' must be \"request\" or \"event\"");
    *envelope = envelope_make(namespace, type, payload);
    return true;
}

static bool read_body(const buf_t *body, envelope_t *envelope, int64_t *timeout_ms, err_t *err)
{
    static const char *const names[] = {"namespace", "type", "payload", "timeout_ms", NULL};
    char *values[ARRAY_LEN(names) - 1];
    if (!json_scan_pick(buf_data(body), buf_len(body), names, values, err)) {
        err->code = ERR_INVALID_BODY;
        return err_wrap(err, "the body must be a JSON object");
    }
    autojson json_t *namespace = NULL;
    autojson json_t *type = NULL;
    bool read = read_string(names[0], values[0], &namespace, err) &&
                read_string(names[1], values[1], &type, err) &&
                read_timeout(values[3], timeout_ms, err) &&
                make_envelope(json_string_value(namespace), json_string_value(type), values[2],
                              envelope, err);
    for (size_t i = 0; i < ARRAY_LEN(values); i++)
        free(values[i]);
    return read;
}

static bool check_route(http_call_t *call, err_t *err)
{
    if (!str_equal(http_call_path(call), PUBLISH_PATH))
        return err_code(err, ERR_NOT_FOUND, "no such route; the agent takes POST " PUBLISH_PATH);
    if (str_equal(http_call_method(call), "POST"))
        return true;
    http_call_add_header(call, "Allow", "POST");
    return err_code(err, ERR_METHOD_NOT_ALLOWED, PUBLISH_PATH " takes POST, not %s",
                    http_call_method(call));
}

static void handle(UNUSED void *context, http_call_t *call)
{
    err_t err;
    autoenvelope envelope_t envelope = {0};
    int64_t timeout_ms = 0;
    if (!check_route(call, &err) ||
        !read_body(http_call_body(call), &envelope, &timeout_ms, &err)) {
        answer_error(call, &err);
        return;
    }
    post_t *post = outbox_post(&envelope, timeout_ms, on_end, call);
    if (post)
        http_call_on_abandon(call, on_abandon, post);
}

static void refuse(UNUSED void *context, http_call_t *call, http_fault_t fault)
{
    err_t err;
    if (fault == HTTP_FAULT_BUSY)
        err_code(&err, ERR_SERVER_BUSY,
                 "the agent is at its limit of %d connections or %zu MiB of uploads; try again",
                 CONNECTIONS_MAX, BODIES_MAX / MIB);
    else if (fault == HTTP_FAULT_BODY_TOO_LARGE)
        err_code(&err, ERR_INVALID_BODY, "the body is larger than the limit of %zu MiB",
                 PUBLISH_BODY_MAX / MIB);
    else if (fault == HTTP_FAULT_HEAD_TOO_LARGE)
        err_code(&err, ERR_INVALID_REQUEST, "the headers are larger than the limit of %zu KiB",
                 HTTP_HEAD_MAX / KIB);
    else
        err_code(&err, ERR_INVALID_REQUEST, "the request is not valid HTTP/1.1");
    answer_error(call, &err);
}

static int wanted_port;

static bool try_listen(void)
{
    static const http_service_t service = {CONNECTIONS_MAX, PUBLISH_BODY_MAX, BODIES_MAX, handle,
                                           refuse};
    int listener = loopback_listen(AF_INET, wanted_port);
    return listener >= 0 && http_server_new(EV_DEFAULT, listener, &service, NULL);
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    if (try_listen())
        ev_timer_stop(loop, timer);
}

void publish_start(int port)
{
    static ev_timer retry;
    wanted_port = port;
    if (try_listen())
        return;
    log_warn("nothing can be published until 127.0.0.1:%d is free: %s", port, strerror(errno));
    ev_timer_init(&retry, on_retry, 0, LISTEN_RETRY_S);
    ev_timer_again(EV_DEFAULT, &retry);
}
