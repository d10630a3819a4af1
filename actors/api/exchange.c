// The life of a request. The library calls exchange_on_request() for the headers, for each piece
// of the body, once at its end, and again after every resume until it is given a response.
#include "actors/api/httpd.h"

#include "actors/api/routes.h"
#include "base/text.h"
#include "proto/sse.h"

#define BODY_MAX (2 * MIB)
// Answering before a body ends closes the connection under the client, which may then never read
// the answer. So up to this much of an oversized body is read and thrown away.
#define DISCARD_MAX (64 * MIB)

const server_config_t *exchange_config(const exchange_t *self)
{
    return actor_config(self->httpd->actor);
}

const char *exchange_default_backend(const exchange_t *self)
{
    return self->httpd->default_backend;
}

const char *exchange_parameter(const exchange_t *self, size_t index)
{
    assert(index < self->parameters.count);
    return self->parameters.items[index];
}

const char *exchange_header(const exchange_t *self, const char *name)
{
    return MHD_lookup_connection_value(self->connection, MHD_HEADER_KIND, name);
}

typedef struct {
    const char *key;
    strv_t *values;
} query_t;

// Text with an escaped NUL stays escaped, so that it passes for nothing else.
static char *unescape(const char *text)
{
    char *plain = xstrdup(text);
    size_t length = MHD_http_unescape(plain);
    if (length != strlen(plain))
        str_set(&plain, text);
    return plain;
}

static enum MHD_Result take_value(void *context, UNUSED enum MHD_ValueKind kind, const char *key,
                                  const char *value)
{
    const query_t *query = context;
    autofree char *plain_key = unescape(key), *plain_value = unescape(value ? value : "");
    if (str_equal(plain_key, query->key))
        strv_add(query->values, plain_value);
    return MHD_YES;
}

void exchange_query_all(const exchange_t *self, const char *key, strv_t *values)
{
    MHD_get_connection_values(self->connection, MHD_GET_ARGUMENT_KIND, take_value,
                              &(query_t){key, values});
}

char *exchange_query(const exchange_t *self, const char *key)
{
    autostrv strv_t values = {0};
    exchange_query_all(self, key, &values);
    return xstrdup(strv_view(&values)[0]);
}

const buf_t *exchange_body(const exchange_t *self)
{
    return &self->body;
}

int exchange_socket(const exchange_t *self)
{
    return MHD_get_connection_info(self->connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

void exchange_abandon(exchange_t *self)
{
    self->client_gone = true;
    ask_cancel(&self->ask);
    gather_destroy(&self->gather);
    subscription_destroy(&self->subscription);
    exchange_resume(self);
}

// The library does not look at a suspended connection, so it would not see the client leave.
static void on_hangup(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    exchange_t *self = watcher->data;
    char byte;
    ssize_t count = recv(watcher->fd, &byte, 1, MSG_PEEK);
    if (count > 0) {
        ev_io_stop(loop, watcher); // a pipelined request
    } else if (!io_would_block(count)) {
        exchange_abandon(self);
    }
}

void exchange_suspend(exchange_t *self)
{
    MHD_suspend_connection(self->connection);
    self->suspended = true;
    // Setting it again would cost a stream a system call for each event.
    if (!self->hangup.events)
        ev_io_set(&self->hangup, exchange_socket(self), EV_READ);
    if (!self->upgrading)
        ev_io_start(actor_loop(self->httpd->actor), &self->hangup);
}

void exchange_resume(exchange_t *self)
{
    if (!self->suspended)
        return;
    ev_io_stop(actor_loop(self->httpd->actor), &self->hangup);
    self->suspended = false;
    MHD_resume_connection(self->connection);
    httpd_wake(self->httpd);
}

void exchange_set_response(exchange_t *self, int status, struct MHD_Response *response)
{
    assert(!self->response && response);
    MHD_add_response_header(response, "X-Content-Type-Options", "nosniff");
    // The stream of a change tells its outcome only at its end.
    if (!self->wants_progress)
        trail_succeeded(self);
    self->status = status;
    self->response = response;
    exchange_resume(self);
}

void exchange_answer(exchange_t *self, int status, const json_t *body)
{
    trail_succeeded(self);
    if (self->streaming) {
        stream_send(self, "complete", body);
        stream_end(self);
        return;
    }
    autofree char *line = body ? json_line(body) : NULL;
    char *text = body ? xasprintf("%s\n", line) : xstrdup("");
    struct MHD_Response *response =
        MHD_create_response_from_buffer(strlen(text), text, MHD_RESPMEM_MUST_FREE);
    if (body)
        MHD_add_response_header(response, "Content-Type", "application/json");
    exchange_set_response(self, status, response);
}

void exchange_error(exchange_t *self, const err_t *err)
{
    autojson json_t *body = error_body(err);
    int status = error_status(err->code);
    trail_failed(self, err->code);
    if (self->streaming || (self->wants_progress && status != MHD_HTTP_BAD_REQUEST)) {
        // Clients read the code and message either nested or at the top.
        json_object_update(body, json_object_get(body, "error"));
        stream_send(self, "error", body);
        stream_end(self);
    } else {
        exchange_answer(self, status, body);
    }
}

void exchange_fail(exchange_t *self, int code, const char *format, ...)
{
    err_t err;
    va_list arguments;
    va_start(arguments, format);
    err_vcode(&err, code, format, arguments);
    va_end(arguments);
    exchange_error(self, &err);
}

bool exchange_accepts_events(const exchange_t *self)
{
    const char *accept = exchange_header(self, "Accept");
    return accept && strcasestr(accept, SSE_MEDIA_TYPE);
}

void exchange_offer_progress(exchange_t *self)
{
    self->wants_progress = exchange_accepts_events(self);
}

// Only a client that asks gets these, as others would print each one's empty message.
static void send_blob_progress(exchange_t *self, const msg_progress_t *progress)
{
    autofree char *wanted = exchange_query(self, "progress");
    if (!str_equal(wanted, "blob"))
        return;
    autojson json_t *event = json_pack("{ss ss ss}", "phase", "", "message", "", "kind", "blob");
    json_put_string(event, "id", progress->blob);
    json_put_string(event, "status", progress->status);
    json_put_int(event, "current", progress->current);
    json_put_int(event, "total", progress->total);
    stream_send(self, "progress", event);
}

static void on_progress(void *context, msg_t *msg)
{
    if (msg->type == MSG_progress && MSG_AS(progress, msg)->blob) {
        send_blob_progress(context, MSG_AS(progress, msg));
        return;
    }
    bool output = msg->type == MSG_guest_line;
    autojson json_t *event = json_pack("{s:s}", "phase", "");
    json_put_string(event, "message",
                    output ? MSG_AS(guest_line, msg)->text : MSG_AS(progress, msg)->message);
    if (!json_object_get(event, "message"))
        json_object_set_new(event, "message", json_string(""));
    if (output)
        json_object_set_new(event, "output", json_true());
    else if (MSG_AS(progress, msg)->warning)
        json_object_set_new(event, "warning", json_true());
    stream_send(context, "progress", event);
}

static void on_answer(void *context, msg_t *reply, const err_t *err)
{
    exchange_t *self = context;
    self->ask = NULL;
    if (reply)
        self->on_reply(self, reply);
    else
        exchange_error(self, err);
}

void exchange_ask(exchange_t *self, const char *to, const msg_t *msg, int64_t timeout_ms,
                  reply_fn *on_reply)
{
    assert(!self->ask);
    self->on_reply = on_reply;
    self->ask = actor_ask(self->httpd->actor, to, msg, timeout_ms, on_answer, self);
    if (self->wants_progress)
        ask_on_progress(self->ask, on_progress);
}

static void on_watched(void *context, msg_t *progress)
{
    exchange_t *self = context;
    self->on_reply(self, progress);
}

void exchange_watch(exchange_t *self, const char *to, const msg_t *msg, reply_fn *on_news)
{
    exchange_ask(self, to, msg, TIMEOUT_NEVER_MS, on_news);
    ask_on_progress(self->ask, on_watched);
}

static void refuse_size(exchange_t *self)
{
    exchange_fail(self, ERR_BODY_TOO_LARGE, "the request body is larger than the limit of %zu MiB",
                  BODY_MAX / MIB);
}

// Whether the headers alone show that the body is not worth waiting for.
static bool announces_too_much(const exchange_t *self)
{
    const char *length = exchange_header(self, "Content-Length");
    int64_t bytes, limit = (int64_t)(exchange_header(self, "Expect") ? BODY_MAX : DISCARD_MAX);
    return length && text_to_int(length, limit + 1, INT64_MAX, &bytes);
}

static void dispatch(exchange_t *self, const char *method, const char *url)
{
    autobuf buf_t allowed = {0};
    const route_t *route = routes_match(method, url, &self->parameters, &allowed);
    trail_route(self, route);
    if (self->received > BODY_MAX) {
        refuse_size(self);
    } else if (route) {
        route->handle(self);
    } else if (buf_len(&allowed) == 0) {
        exchange_fail(self, ERR_NOT_FOUND, "no such route: %.200s", url);
    } else {
        exchange_fail(self, ERR_METHOD_NOT_ALLOWED, "%.200s takes %s, not %.20s", url,
                      buf_data(&allowed), method);
        MHD_add_response_header(self->response, "Allow", buf_data(&allowed));
    }
}

static exchange_t *exchange_new(httpd_t *httpd, struct MHD_Connection *connection)
{
    exchange_t *self = xcalloc(1, sizeof *self);
    self->httpd = httpd;
    self->place = zlistx_add_end(httpd->exchanges, self);
    self->connection = connection;
    self->far_end = -1;
    ev_init(&self->hangup, on_hangup);
    self->hangup.data = self;
    return self;
}

static enum MHD_Result queue_response(exchange_t *self)
{
    enum MHD_Result queued =
        MHD_queue_response(self->connection, (unsigned)self->status, self->response);
    MHD_destroy_response(self->response);
    self->response = NULL;
    return queued;
}

enum MHD_Result exchange_on_request(void *httpd, struct MHD_Connection *connection, const char *url,
                                    const char *method, const char *version, const char *upload,
                                    size_t *upload_size, void **slot)
{
    exchange_t *self = *slot;
    if (!self) {
        *slot = self = exchange_new(httpd, connection);
        self->http_1_0 = str_equal(version, MHD_HTTP_VERSION_1_0);
        trail_begin(self, method, url);
        if (!admission_on_headers(self))
            return queue_response(self);
        self->trusted = gate_admit(self, method, url);
        self->dispatched = self->response;
        if (!announces_too_much(self) && !(self->response && exchange_header(self, "Expect")))
            return MHD_YES;
        if (!self->response)
            refuse_size(self);
        return queue_response(self);
    }
    if (*upload_size) {
        self->received += *upload_size;
        if (self->received <= BODY_MAX && self->trusted)
            buf_append(&self->body, upload, *upload_size);
        *upload_size = 0;
        if (self->received > DISCARD_MAX)
            trail_failed(self, ERR_BODY_TOO_LARGE);
        return self->received <= DISCARD_MAX ? MHD_YES : MHD_NO;
    }
    admission_on_whole(connection);
    if (!self->dispatched && !self->client_gone) {
        self->dispatched = true;
        dispatch(self, method, url);
        buf_free(&self->body);
        // Suspended now, the library would begin with a read when resumed, and close at the end of
        // the client's direction. By its next call it has stopped reading.
        if (self->upgrading)
            return MHD_YES;
    }
    if (self->client_gone)
        return MHD_NO;
    if (self->response)
        return queue_response(self);
    exchange_suspend(self);
    return MHD_YES;
}

void exchange_on_completed(UNUSED void *httpd, struct MHD_Connection *connection, void **slot,
                           UNUSED enum MHD_RequestTerminationCode why)
{
    exchange_t *self = *slot;
    admission_on_completed(connection, self != NULL);
    if (!self)
        return;
    trail_end(self);
    ask_cancel(&self->ask);
    gather_destroy(&self->gather);
    subscription_destroy(&self->subscription);
    ev_io_stop(actor_loop(self->httpd->actor), &self->hangup);
    ev_timer_stop(actor_loop(self->httpd->actor), &self->keepalive);
    if (self->response)
        MHD_destroy_response(self->response);
    zlistx_delete(self->httpd->exchanges, self->place);
    fd_close(&self->far_end);
    strv_free(&self->parameters);
    buf_free(&self->body);
    buf_free(&self->events);
    free_at(slot);
}
