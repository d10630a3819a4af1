#include "cli/dial.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/queue.h>

#include "base/sock.h"
#include "base/tls.h"
#include "cli/api.h"
#include "cli/renewal.h"
#include "cli/secure.h"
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
    char *path;
    char *token, *refused; // the one in use, and the one before it
    bool awaits_token;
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
    const client_server_t *server;
    char *endpoint, *prefix; // of every path
    struct addrinfo *addresses;
    size_t address_count;
    const struct addrinfo *preferred; // the last that answered
    LIST_HEAD(, dial) dials;
    // These are NULL in open mode.
    tls_context_t *tls;
    relays_t *relays;
    pass_t *pass;
    renewal_t *renewal;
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
    free(self->path);
    free(self->token);
    free(self->refused);
    free(self);
}

static void fail(dial_t *self, const char *why)
{
    err_t err;
    err_set(&err, "%s server '%s' at %s: %s", self->connected ? "no answer from" : "cannot reach",
            self->dialer->server->name, self->dialer->endpoint, why);
    finish(self, &err, NULL);
}

static void fail_secure(dial_t *self, http_outcome_t outcome, const char *cause)
{
    if (outcome != HTTP_UNTRUSTED && outcome != HTTP_DENIED) {
        fail(self, cause);
        return;
    }
    err_t err;
    secure_explain(self->dialer->server, outcome, cause, &err);
    finish(self, &err, NULL);
}

static void fail_closed(dial_t *self)
{
    bool mismatch = false;
    const char *trouble = self->dialer->tls ? tls_trouble(self->dialer->tls, &mismatch) : NULL;
    fail_secure(self, mismatch ? HTTP_UNTRUSTED : HTTP_BROKEN,
                trouble ? trouble : "the connection closed early");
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

// The proxy writes a request's head and its body apart, and waits on a quiet stream for good.
static int open_socket(int family)
{
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0) {
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    }
    return fd;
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
        if ((self->fd = open_socket(self->address->ai_family)) < 0)
            continue;
        if (connect(self->fd, self->address->ai_addr, self->address->ai_addrlen) == 0 ||
            errno == EINPROGRESS) {
            await(self, EV_WRITE, CONNECT_S);
            return;
        }
    }
    fail(self, strerror(cause));
}

// Puts a socket pair in the place of a connection that has just been made. Sets errno if it fails.
static bool begin_tls(dial_t *self)
{
    int cause = 0, pair[2];
    getsockopt(self->fd, SOL_SOCKET, SO_ERROR, &cause, &(socklen_t){sizeof cause});
    errno = cause;
    if (cause || socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) != 0)
        return false;
    ev_io_stop(self->dialer->loop, &self->io);
    relay_start_coded(self->dialer->relays, self->fd, tls_codec_new(self->dialer->tls), pair[1],
                      NULL, NULL);
    self->fd = pair[0];
    return true;
}

static void send_request(dial_t *self)
{
    if (!self->connected && self->dialer->tls && !begin_tls(self)) {
        connect_next(self, errno);
        return;
    }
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

static void begin(dial_t *self)
{
    const dialer_t *dialer = self->dialer;
    buf_printf(&self->out, "GET %s/api/%s HTTP/%s\r\nHost: %s\r\n%s", dialer->prefix, self->path,
               kinds[self->kind].version, dialer->endpoint, kinds[self->kind].headers);
    if (self->token)
        buf_printf(&self->out, "Authorization: Bearer %s\r\n", self->token);
    buf_puts(&self->out, "\r\n");
    self->address = dialer->preferred;
    ev_feed_event(dialer->loop, &self->timer, EV_TIMER);
}

static void begin_with_token(dial_t *self)
{
    const dialer_t *dialer = self->dialer;
    self->token = dialer->pass ? pass_peek(dialer->pass, self->refused) : NULL;
    self->awaits_token = dialer->pass && !self->token;
    if (self->awaits_token)
        renewal_start(dialer->renewal, self->refused);
    else
        begin(self);
}

static void on_renewed(void *context, http_outcome_t outcome, const char *token, const err_t *err)
{
    dialer_t *dialer = context;
    // A callback can add a dial, at the head, but ends none.
    for (dial_t *self = LIST_FIRST(&dialer->dials), *next; self; self = next) {
        next = LIST_NEXT(self, place);
        if (!self->awaits_token)
            continue;
        if (!token) {
            fail_secure(self, outcome, err->text);
        } else if (str_equal(token, self->refused)) {
            renewal_start(dialer->renewal, self->refused);
        } else {
            self->awaits_token = false;
            self->token = xstrdup(token);
            begin(self);
        }
    }
}

static void retry_with_new_token(dial_t *self)
{
    ev_io_stop(self->dialer->loop, &self->io);
    ev_timer_stop(self->dialer->loop, &self->timer);
    fd_close(&self->fd);
    buf_free(&self->in);
    self->connected = false;
    self->tried = 0;
    self->status = 0;
    self->refused = self->token;
    begin_with_token(self);
}

static void take_body(dial_t *self)
{
    if (self->status == STATUS_UNAUTHORIZED && self->token && !self->refused) {
        retry_with_new_token(self);
        return;
    }
    err_t err;
    autojson json_t *body = json_parse_object(buf_data(&self->in), buf_len(&self->in), &err);
    if (body && self->status == kinds[self->kind].success) {
        finish(self, NULL, body);
        return;
    }
    if (!api_read_refusal(body, &err))
        err_set(&err, "server '%s' at %s answered with status %d and no reason",
                self->dialer->server->name, self->dialer->endpoint, self->status);
    finish(self, &err, NULL);
}

static void read_answer(dial_t *self)
{
    ssize_t count = buf_read(&self->in, self->fd, 4 * KIB);
    if (io_would_block(count))
        return;
    if (count < 0 && !self->dialer->tls)
        fail(self, strerror(errno));
    else if (buf_len(&self->in) > ANSWER_MAX || (!self->status && !read_head(self)))
        fail(self, "it does not speak like a shed server");
    else if (self->status == kinds[self->kind].success && self->kind != DIAL_JSON)
        finish(self, NULL, NULL);
    else if (self->status && (count <= 0 || buf_len(&self->in) >= self->length))
        take_body(self);
    else if (count <= 0)
        fail_closed(self);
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
    *self = (dial_t){.dialer = dialer, .kind = kind, .path = xstrdup(path), .fd = -1};
    self->done = done;
    self->context = context;
    ev_init(&self->io, on_io);
    ev_timer_init(&self->timer, on_timer, 0, 0);
    self->io.data = self->timer.data = self;
    LIST_INSERT_HEAD(&dialer->dials, self, place);
    begin_with_token(self);
}

static struct addrinfo *resolve(const char *name, const char *host, int port, err_t *err)
{
    autofree char *service = xasprintf("%d", port);
    const struct addrinfo hints = {.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int failure = getaddrinfo(host, service, &hints, &found);
    if (failure)
        err_set(err, "cannot find %s, the host of server '%s': %s", host, name,
                gai_strerror(failure));
    return failure ? NULL : found;
}

dialer_t *dialer_new(struct ev_loop *loop, const client_server_t *server, err_t *err)
{
    autofree char *url = client_server_url(server), *host = NULL;
    int port;
    if (!client_url_split(url, &host, &port)) {
        err_set(err, "the api_url of server '%s' must be like https://HOST:PORT", server->name);
        return NULL;
    }
    struct addrinfo *found =
        secure_check(server, err) ? resolve(server->name, host, port, err) : NULL;
    if (!found)
        return NULL;
    dialer_t *self = xcalloc(1, sizeof *self);
    *self = (dialer_t){.loop = loop,
                       .server = server,
                       .endpoint = sock_endpoint(host, port),
                       .prefix = xstrdup(strchrnul(strstr(url, "://") + strlen("://"), '/')),
                       .addresses = found,
                       .preferred = found,
                       .pass = secure_pass(server)};
    for (; found; found = found->ai_next)
        self->address_count++;
    LIST_INIT(&self->dials);
    if (!self->pass)
        return self;
    self->relays = relays_new(loop);
    self->renewal = renewal_new(loop, self->pass, on_renewed, self);
    if (!(self->tls = tls_client_new(host, server->tls_cert_fingerprint, err)))
        dialer_destroy(&self);
    return self;
}

void dialer_destroy(dialer_t **dialer)
{
    dialer_t *self = *dialer;
    if (!self)
        return;
    for (dial_t *dial; (dial = LIST_FIRST(&self->dials));)
        finish(dial, &(err_t){ERR_CANCELLED, "cancelled"}, NULL);
    renewal_destroy(&self->renewal);
    relays_destroy(&self->relays);
    tls_context_destroy(&self->tls);
    freeaddrinfo(self->addresses);
    free(self->prefix);
    free(self->endpoint);
    free_at(dialer);
}
