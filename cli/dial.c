#include "cli/dial.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <string.h>
#include <sys/queue.h>

#include "base/sock.h"
#include "cli/api.h"
#include "proto/errors.h"
#include "proto/proxy.h"
#include "proto/sse.h"

#define CONNECT_S 5.0 // for each address
#define ANSWER_S 70.0 // the server gives up first, with a better message
#define ANSWER_MAX MIB

static const struct {
    const char *version, *headers;
    int success;
} kinds[] = {
    // An answer in HTTP/1.0 has no chunks, and ends with its connection.
    [DIAL_JSON] = {"1.0", "Accept: application/json\r\n", 200},
    [DIAL_EVENTS] = {"1.0", "Accept: " SSE_MEDIA_TYPE "\r\n", 200},
    [DIAL_UPGRADE] = {"1.1", "Connection: Upgrade\r\nUpgrade: " CONNECT_PROTOCOL "\r\n", 101},
};

typedef struct dial {
    LIST_ENTRY(dial) place;
    dialer_t *dialer;
    dial_kind_t kind;
    const struct addrinfo *address;
    size_t tried;
    int fd;
    bool connected;
    ev_io io;
    ev_timer timer;
    buf_t out, in;
    int status;    // 0 until the head has been read
    size_t length; // of the body
    dial_fn *done;
    void *context;
} dial_t;

struct dialer {
    struct ev_loop *loop;
    char *name, *endpoint;
    struct addrinfo *addresses;
    size_t address_count;
    const struct addrinfo *preferred; // the last that answered
    LIST_HEAD(, dial) dials;
};

static void finish(dial_t *self, const err_t *err, const json_t *body)
{
    ev_io_stop(self->dialer->loop, &self->io);
    ev_timer_stop(self->dialer->loop, &self->timer);
    LIST_REMOVE(self, place);
    if (err || body)
        fd_close(&self->fd);
    self->done(self->context, &(dial_result_t){err, self->status, body, self->fd, &self->in});
    buf_free(&self->out);
    buf_free(&self->in);
    free(self);
}

static void fail(dial_t *self, const char *why)
{
    err_t err;
    err_set(&err, "%s server '%s' at %s: %s", self->connected ? "no answer from" : "cannot reach",
            self->dialer->name, self->dialer->endpoint, why);
    finish(self, &err, NULL);
}

static void await(dial_t *self, int events, double seconds)
{
    struct ev_loop *loop = self->dialer->loop;
    ev_io_stop(loop, &self->io);
    ev_io_set(&self->io, self->fd, events);
    ev_io_start(loop, &self->io);
    self->timer.repeat = seconds;
    ev_timer_again(loop, &self->timer);
}

// `cause` is why the last address failed.
static void connect_next(dial_t *self, int cause)
{
    const dialer_t *dialer = self->dialer;
    ev_io_stop(dialer->loop, &self->io);
    for (; self->tried < dialer->address_count; cause = errno) {
        fd_close(&self->fd);
        if (self->tried++ > 0)
            self->address = self->address->ai_next ? self->address->ai_next : dialer->addresses;
        if ((self->fd = socket(self->address->ai_family, SOCK_STREAM, 0)) < 0)
            continue;
        fcntl(self->fd, F_SETFD, FD_CLOEXEC);
        fd_set_nonblocking(self->fd, true);
        if (connect(self->fd, self->address->ai_addr, self->address->ai_addrlen) == 0 ||
            errno == EINPROGRESS) {
            await(self, EV_WRITE, CONNECT_S);
            return;
        }
    }
    fail(self, strerror(cause));
}

static void send_request(dial_t *self)
{
    ssize_t count = buf_write(&self->out, self->fd);
    if (io_would_block(count))
        return;
    if (count < 0 && self->connected) {
        fail(self, strerror(errno));
    } else if (count < 0) {
        connect_next(self, errno);
    } else {
        self->connected = true;
        self->dialer->preferred = self->address;
        await(self, buf_len(&self->out) ? EV_WRITE : EV_READ, ANSWER_S);
    }
}

// Takes the head from `in` if it is whole. False if it is not HTTP.
static bool read_head(dial_t *self)
{
    static const char length_header[] = "\r\nContent-Length:";
    const char *end = strstr(buf_data(&self->in), "\r\n\r\n");
    if (!end)
        return true;
    autofree char *head = xstrndup(buf_data(&self->in), (size_t)(end - buf_data(&self->in)));
    buf_consume(&self->in, strlen(head) + strlen("\r\n\r\n"));
    const char *length = strcasestr(head, length_header), *space = strchr(head, ' ');
    self->length = length ? strtoul(length + strlen(length_header), NULL, 10) : SIZE_MAX;
    self->status = space && str_starts(head, "HTTP/1.") ? (int)strtol(space, NULL, 10) : 0;
    return self->status > 0;
}

static void take_body(dial_t *self)
{
    err_t err;
    autojson json_t *body = json_parse_object(buf_data(&self->in), buf_len(&self->in), &err);
    if (body && self->status == kinds[self->kind].success) {
        finish(self, NULL, body);
        return;
    }
    if (!api_read_refusal(body, &err))
        err_set(&err, "server '%s' at %s answered with status %d and no reason", self->dialer->name,
                self->dialer->endpoint, self->status);
    finish(self, &err, NULL);
}

static void read_answer(dial_t *self)
{
    ssize_t count = buf_read(&self->in, self->fd, 4 * KIB);
    if (io_would_block(count))
        return;
    if (count < 0)
        fail(self, strerror(errno));
    else if (buf_len(&self->in) > ANSWER_MAX || (!self->status && !read_head(self)))
        fail(self, "it does not speak like a shed server");
    else if (self->status == kinds[self->kind].success && self->kind != DIAL_JSON)
        finish(self, NULL, NULL);
    else if (self->status && (count == 0 || buf_len(&self->in) >= self->length))
        take_body(self);
    else if (count == 0)
        fail(self, "the connection closed early");
}

static void on_io(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    dial_t *self = watcher->data;
    if (buf_len(&self->out) > 0)
        send_request(self);
    else
        read_answer(self);
}

// Fires at once to begin, and at each deadline.
static void on_timer(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    dial_t *self = timer->data;
    if (self->connected)
        fail(self, strerror(ETIMEDOUT));
    else
        connect_next(self, ETIMEDOUT);
}

void dialer_get(dialer_t *dialer, dial_kind_t kind, const char *path, dial_fn *done, void *context)
{
    dial_t *self = xcalloc(1, sizeof *self);
    *self = (dial_t){.dialer = dialer, .kind = kind, .address = dialer->preferred, .fd = -1};
    self->done = done;
    self->context = context;
    buf_printf(&self->out, "GET /api/%s HTTP/%s\r\nHost: %s\r\n%s\r\n", path, kinds[kind].version,
               dialer->endpoint, kinds[kind].headers);
    ev_init(&self->io, on_io);
    ev_timer_init(&self->timer, on_timer, 0, 0);
    self->io.data = self->timer.data = self;
    LIST_INSERT_HEAD(&dialer->dials, self, place);
    ev_feed_event(dialer->loop, &self->timer, EV_TIMER);
}

dialer_t *dialer_new(struct ev_loop *loop, const client_server_t *server, err_t *err)
{
    if (client_server_is_secure(server)) {
        api_refuse_secure(server->name, err);
        return NULL;
    }
    autofree char *service = xasprintf("%d", server->http_port);
    const struct addrinfo hints = {.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int failure = getaddrinfo(server->host, service, &hints, &found);
    if (failure) {
        err_set(err, "cannot find %s, the host of server '%s': %s", server->host, server->name,
                gai_strerror(failure));
        return NULL;
    }
    dialer_t *self = xcalloc(1, sizeof *self);
    *self = (dialer_t){.loop = loop,
                       .name = xstrdup(server->name),
                       .endpoint = sock_endpoint(server->host, server->http_port),
                       .addresses = found,
                       .preferred = found};
    for (; found; found = found->ai_next)
        self->address_count++;
    LIST_INIT(&self->dials);
    return self;
}

void dialer_destroy(dialer_t **dialer)
{
    dialer_t *self = *dialer;
    if (!self)
        return;
    for (dial_t *dial; (dial = LIST_FIRST(&self->dials));)
        finish(dial, &(err_t){ERR_CANCELLED, "cancelled"}, NULL);
    freeaddrinfo(self->addresses);
    free(self->name);
    free(self->endpoint);
    free_at(dialer);
}
