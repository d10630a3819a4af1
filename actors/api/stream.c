// A response of server-sent events. The connection is suspended whenever there is nothing to send.
#include "actors/api/httpd.h"

#include "proto/sse.h"

enum {
    KEEPALIVE_S = 25,
    BLOCK_BYTES = 16 * 1024,
    UNSENT_MAX = 1024 * 1024, // past this, a client that does not read misses progress
};

// After an error from here, the library would keep the socket until it next looks for timeouts.
// After a write that fails, it lets go at once.
static ssize_t break_off(const exchange_t *self, char *into)
{
    shutdown(exchange_socket(self), SHUT_RDWR);
    *into = '\n';
    return 1;
}

static ssize_t read_events(void *context, UNUSED uint64_t position, char *into, size_t room)
{
    exchange_t *self = context;
    if (self->client_gone)
        return break_off(self, into);
    size_t count = buf_len(&self->events) < room ? buf_len(&self->events) : room;
    if (count == 0 && self->stream_ended)
        return MHD_CONTENT_READER_END_OF_STREAM;
    if (count == 0)
        exchange_suspend(self);
    memcpy(into, buf_data(&self->events), count);
    buf_consume(&self->events, count);
    if (self->subscription && buf_len(&self->events) == 0)
        subscription_drained(self->subscription);
    if (buf_len(&self->events) == 0 && self->events.capacity > UNSENT_MAX)
        buf_free(&self->events);
    return (ssize_t)count;
}

static void on_keepalive(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    stream_keep_alive(timer->data);
}

static void begin(exchange_t *self)
{
    struct MHD_Response *response =
        MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, BLOCK_BYTES, read_events, self, NULL);
    MHD_add_response_header(response, "Content-Type", SSE_MEDIA_TYPE);
    MHD_add_response_header(response, "Cache-Control", "no-cache");
    self->streaming = true;
    ev_timer_init(&self->keepalive, on_keepalive, KEEPALIVE_S, KEEPALIVE_S);
    self->keepalive.data = self;
    ev_timer_start(actor_loop(self->httpd->actor), &self->keepalive);
    exchange_set_response(self, MHD_HTTP_OK, response);
}

void stream_keep_alive(exchange_t *self)
{
    if (!self->streaming)
        begin(self);
    if (buf_len(&self->events) == 0)
        buf_puts(&self->events, SSE_KEEPALIVE);
    exchange_resume(self);
}

void stream_send_line(exchange_t *self, const char *name, const char *data)
{
    if (!self->streaming)
        begin(self);
    sse_format(&self->events, name, data);
    exchange_resume(self);
}

void stream_send(exchange_t *self, const char *name, const json_t *data)
{
    if (buf_len(&self->events) > UNSENT_MAX && str_equal(name, "progress"))
        return;
    autofree char *line = data ? json_line(data) : xstrdup("{}");
    stream_send_line(self, name, line);
}

void stream_end(exchange_t *self)
{
    self->stream_ended = true;
    ev_timer_stop(actor_loop(self->httpd->actor), &self->keepalive);
    exchange_resume(self);
}

void exchange_event(exchange_t *self, const char *name, const json_t *data)
{
    if (buf_len(&self->events) <= UNSENT_MAX) {
        stream_send(self, name, data);
        return;
    }
    ask_cancel(&self->ask);
    stream_end(self);
}
