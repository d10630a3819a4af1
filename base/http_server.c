// A connection goes round READING, WAITING and WRITING. Only advance() moves it on or frees it, and
// only the loop calls that, so a handler may answer from anywhere. The parser is paused at the end
// of each request; what follows it stays in `in` until the answer has been written.
#include "base/http_server.h"

#include <assert.h>
#include <errno.h>
#include <http_parser.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/sock.h"
#include "base/watcher.h"

#define ACCEPT_RETRY_S 0.1
// Closing with input unread resets the connection, and the client might never see its answer.
#define LINGER_S 5.0

enum {
    READ_BYTES = 64 * 1024,
    SPARE_CONNECTIONS = 64, // past the limit, so that clients can be told why
};

typedef enum {
    READING,
    WAITING,
    WRITING,
    LINGERING,
} phase_t;

struct http_server {
    struct ev_loop *loop;
    const http_service_t *service;
    void *context;
    ev_io listener;
    ev_timer retry;
    LIST_HEAD(, http_call) connections;
    size_t count, body_bytes;
};

// A connection, and the request that it is at.
struct http_call {
    http_server_t *server;
    LIST_ENTRY(http_call) others;
    phase_t phase;
    bool closing, lost;
    buf_t in, out;
    ev_io reader, writer;
    ev_timer deadline;

    http_parser parser;
    buf_t target, body;
    buf_t headers; // names and values in turn, with a NUL between them
    bool in_value;
    http_fault_t fault;

    buf_t added_headers;
    void (*on_abandon)(void *context);
    void *context;
};

static void enter(http_call_t *self, phase_t phase)
{
    self->phase = phase;
    self->deadline.repeat = phase == WAITING ? 0 : phase == LINGERING ? LINGER_S : HTTP_PATIENCE_S;
    ev_timer_again(self->server->loop, &self->deadline);
}

static int fail(http_call_t *self, http_fault_t fault)
{
    self->fault = fault;
    return -1;
}

static int keep_head(http_call_t *self, buf_t *part, const char *bytes, size_t length)
{
    if (buf_len(&self->target) + buf_len(&self->headers) + length > HTTP_HEAD_MAX)
        return fail(self, HTTP_FAULT_HEAD_TOO_LARGE);
    buf_append(part, bytes, length);
    return 0;
}

static int keep_header(http_call_t *self, bool is_value, const char *bytes, size_t length)
{
    if (self->in_value != is_value)
        buf_append(&self->headers, "", 1);
    self->in_value = is_value;
    return keep_head(self, &self->headers, bytes, length);
}

static int on_begin(http_parser *parser)
{
    enter(parser->data, READING);
    return 0;
}

static int on_target(http_parser *parser, const char *bytes, size_t length)
{
    http_call_t *self = parser->data;
    return keep_head(self, &self->target, bytes, length);
}

static int on_name(http_parser *parser, const char *bytes, size_t length)
{
    return keep_header(parser->data, false, bytes, length);
}

static int on_value(http_parser *parser, const char *bytes, size_t length)
{
    return keep_header(parser->data, true, bytes, length);
}

static int on_head(http_parser *parser)
{
    http_call_t *self = parser->data;
    if (parser->flags & F_CONTENTLENGTH && parser->content_length > self->server->service->body_max)
        return fail(self, HTTP_FAULT_BODY_TOO_LARGE);
    const char *expect = http_call_header(self, "Expect");
    if (expect && strcasecmp(expect, "100-continue") == 0 && parser->http_minor > 0)
        buf_puts(&self->out, "HTTP/1.1 100 Continue\r\n\r\n");
    return 0;
}

static int on_body(http_parser *parser, const char *bytes, size_t length)
{
    http_call_t *self = parser->data;
    http_server_t *server = self->server;
    if (buf_len(&self->body) + length > server->service->body_max)
        return fail(self, HTTP_FAULT_BODY_TOO_LARGE);
    if (server->body_bytes + length > server->service->bodies_max)
        return fail(self, HTTP_FAULT_BUSY);
    server->body_bytes += length;
    buf_append(&self->body, bytes, length);
    return 0;
}

static int on_end(http_parser *parser)
{
    http_call_t *self = parser->data;
    self->closing = !http_should_keep_alive(parser) || parser->http_minor == 0;
    http_parser_pause(parser, 1);
    return 0;
}

static void forget_request(http_call_t *self)
{
    self->server->body_bytes -= buf_len(&self->body);
    buf_free(&self->target);
    buf_free(&self->headers);
    buf_free(&self->body);
    self->in_value = false;
}

static void await_request(http_call_t *self)
{
    http_parser_init(&self->parser, HTTP_REQUEST);
    self->parser.data = self;
    self->fault = HTTP_FAULT_MALFORMED;
    enter(self, READING);
}

static void refuse(http_call_t *self, http_fault_t fault)
{
    self->closing = true;
    enter(self, WAITING);
    self->server->service->refuse(self->server->context, self, fault);
    assert(self->phase == WRITING);
    forget_request(self);
}

static void dispatch(http_call_t *self)
{
    char *mark = strchr(buf_data(&self->target), '?');
    if (mark)
        *mark = '\0';
    enter(self, WAITING);
    self->server->service->handle(self->server->context, self);
    assert(self->phase == WRITING || self->on_abandon);
    forget_request(self);
}

static void parse(http_call_t *self)
{
    static const http_parser_settings settings = {
        .on_message_begin = on_begin,
        .on_url = on_target,
        .on_header_field = on_name,
        .on_header_value = on_value,
        .on_headers_complete = on_head,
        .on_body = on_body,
        .on_message_complete = on_end,
    };
    buf_consume(&self->in, http_parser_execute(&self->parser, &settings, buf_data(&self->in),
                                               buf_len(&self->in)));
    enum http_errno outcome = HTTP_PARSER_ERRNO(&self->parser);
    if (outcome == HPE_PAUSED)
        dispatch(self);
    else if (outcome != HPE_OK)
        refuse(self, outcome == HPE_HEADER_OVERFLOW ? HTTP_FAULT_HEAD_TOO_LARGE : self->fault);
}

static void flush(http_call_t *self)
{
    ssize_t count = buf_len(&self->out) > 0 ? buf_write(&self->out, self->writer.fd) : 0;
    self->lost |= count < 0 && !io_would_block(count);
    if (buf_len(&self->out) == 0)
        buf_free(&self->out);
}

static void disconnect(http_call_t *self)
{
    if (self->on_abandon)
        self->on_abandon(self->context);
    ev_io_stop(self->server->loop, &self->reader);
    ev_io_stop(self->server->loop, &self->writer);
    ev_timer_stop(self->server->loop, &self->deadline);
    close(self->reader.fd);
    forget_request(self);
    buf_free(&self->in);
    buf_free(&self->out);
    buf_free(&self->added_headers);
    LIST_REMOVE(self, others);
    self->server->count--;
    free(self);
}

// Reading on while the answer is awaited is what shows that the client has left.
static bool wants_input(const http_call_t *self)
{
    if (self->phase == WRITING)
        return buf_len(&self->in) + buf_len(&self->out) == 0;
    return buf_len(&self->in) < READ_BYTES;
}

static void advance(http_call_t *self)
{
    if (self->phase == WRITING && buf_len(&self->out) == 0 && self->closing) {
        shutdown(self->writer.fd, SHUT_WR);
        enter(self, LINGERING);
    } else if (self->phase == WRITING && buf_len(&self->out) == 0) {
        await_request(self);
    }
    if (self->phase == READING && buf_len(&self->in) > 0 && !self->lost)
        parse(self);
    if (self->lost) {
        disconnect(self);
        return;
    }
    if (self->phase == LINGERING || buf_len(&self->in) == 0)
        buf_free(&self->in);
    watcher_want(self->server->loop, &self->reader, wants_input(self));
    if (buf_len(&self->out) > 0)
        ev_io_start(self->server->loop, &self->writer);
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    http_call_t *self = watcher->data;
    char bytes[READ_BYTES];
    ssize_t count = read(watcher->fd, bytes, sizeof bytes);
    if (count > 0)
        buf_append(&self->in, bytes, (size_t)count);
    else if (!io_would_block(count))
        self->lost = true;
    advance(self);
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    http_call_t *self = watcher->data;
    flush(self);
    watcher_want(self->server->loop, watcher, buf_len(&self->out) > 0);
    advance(self);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    disconnect(timer->data);
}

static void admit(http_server_t *server, int fd)
{
    http_call_t *self = xcalloc(1, sizeof *self);
    self->server = server;
    ev_io_init(&self->reader, on_readable, fd, EV_READ);
    ev_io_init(&self->writer, on_writable, fd, EV_WRITE);
    ev_init(&self->deadline, on_deadline);
    self->reader.data = self->writer.data = self->deadline.data = self;
    LIST_INSERT_HEAD(&server->connections, self, others);
    await_request(self);
    if (++server->count > server->service->connections_max)
        refuse(self, HTTP_FAULT_BUSY);
    advance(self);
}

static void on_connection(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    http_server_t *self = watcher->data;
    bool full = self->count >= self->service->connections_max + SPARE_CONNECTIONS;
    int fd = full ? -1 : sock_accept(watcher->fd);
    if (fd >= 0) {
        admit(self, fd);
    } else if (full || (!io_would_block(fd) && errno != ECONNABORTED)) {
        // The socket stays ready, and the loop would spin.
        ev_io_stop(loop, watcher);
        ev_timer_again(loop, &self->retry);
    }
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    http_server_t *self = timer->data;
    ev_timer_stop(loop, timer);
    ev_io_start(loop, &self->listener);
}

http_server_t *http_server_new(struct ev_loop *loop, int listener, const http_service_t *service,
                               void *context)
{
    http_server_t *self = xcalloc(1, sizeof *self);
    *self = (http_server_t){.loop = loop, .service = service, .context = context};
    ev_io_init(&self->listener, on_connection, listener, EV_READ);
    ev_timer_init(&self->retry, on_retry, 0, ACCEPT_RETRY_S);
    self->listener.data = self->retry.data = self;
    ev_io_start(loop, &self->listener);
    return self;
}

void http_server_destroy(http_server_t **server)
{
    http_server_t *self = *server;
    if (!self)
        return;
    for (http_call_t *each = LIST_FIRST(&self->connections), *next; each; each = next) {
        next = LIST_NEXT(each, others);
        disconnect(each);
    }
    ev_io_stop(self->loop, &self->listener);
    ev_timer_stop(self->loop, &self->retry);
    close(self->listener.fd);
    free_at(server);
}

const char *http_call_method(const http_call_t *self)
{
    return http_method_str(self->parser.method);
}

const char *http_call_path(const http_call_t *self)
{
    return buf_data(&self->target);
}

const char *http_call_header(const http_call_t *self, const char *name)
{
    const char *at = buf_data(&self->headers), *end = at + buf_len(&self->headers);
    for (const char *value; at < end && (value = at + strlen(at) + 1) <= end;
         at = value + strlen(value) + 1)
        if (strcasecmp(at, name) == 0)
            return value;
    return NULL;
}

const buf_t *http_call_body(const http_call_t *self)
{
    return &self->body;
}

void http_call_on_abandon(http_call_t *self, void (*on_abandon)(void *context), void *context)
{
    self->on_abandon = on_abandon;
    self->context = context;
}

void http_call_add_header(http_call_t *self, const char *name, const char *value)
{
    assert(!strpbrk(name, "\r\n") && !strpbrk(value, "\r\n"));
    buf_printf(&self->added_headers, "%s: %s\r\n", name, value);
}

void http_call_answer(http_call_t *self, int status, const char *content_type, const char *body,
                      size_t length)
{
    assert(self->phase == WAITING);
    if (content_type)
        http_call_add_header(self, "Content-Type", content_type);
    if (self->closing)
        http_call_add_header(self, "Connection", "close");
    buf_printf(&self->out, "HTTP/1.1 %d %s\r\n%s", status, http_status_str(status),
               buf_data(&self->added_headers));
    buf_free(&self->added_headers);
    if (status != HTTP_STATUS_NO_CONTENT)
        buf_printf(&self->out, "Content-Length: %zu\r\n", length);
    buf_puts(&self->out, "\r\n");
    if (self->parser.method != HTTP_HEAD)
        buf_append(&self->out, body, length);
    self->on_abandon = NULL;
    enter(self, WRITING);
    flush(self);
    ev_feed_event(self->server->loop, &self->writer, EV_WRITE);
}
