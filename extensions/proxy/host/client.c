// A connection goes round AWAITING, FORWARDING and FINISHING. Events only note what happened;
// advance() moves it on, and alone frees it. While forwarding, both directions run at once, and
// each side is read only while the other has taken most of what was read.
#include "extensions/proxy/host/client.h"

#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "extensions/proxy/host/guard.h"
#include "proto/errors.h"

#define AWAIT_S 120.0 // to idle and then send a head; above the 90 s that prox keeps a connection
#define STALL_S 600.0 // for a client that takes nothing of its response
// Closing with input unread resets the connection, and the client might never see its answer.
#define LINGER_S 5.0
// A service may be closing an idle link just as we write. A request that cannot be repeated takes
// only one that is younger than any service's keep-alive.
#define IDLE_ANY_S 3600.0
#define IDLE_SAFE_S 1.0

enum {
    READ_BYTES = 64 * 1024
};

typedef enum {
    AWAITING,
    FORWARDING,
    FINISHING, // the whole response is in hand
    LINGERING,
    UPGRADED,
    LOST,
} phase_t;

typedef struct client {
    front_t *front;
    LIST_ENTRY(client) others;
    peer_t peer;
    bool local, closing;
    phase_t phase;
    ev_io reader, writer;
    ev_timer deadline;
    flow_t request, response;

    // About the current request.
    target_t target;
    link_t *link;
    bool heard;    // the service has sent something
    bool answered; // the head of its final response is on its way to the client
    bool deaf;     // it takes no more of the request
} client_t;

static void on_dialled(void *context, const buf_t *early, const err_t *err);
static void on_link_ready(void *context, int events);
static const link_user_t link_user = {on_dialled, on_link_ready};

// 0 is no deadline.
static void arm(client_t *self, double seconds)
{
    self->deadline.repeat = seconds;
    ev_timer_again(self->front->loop, &self->deadline);
}

static void await_service(client_t *self)
{
    arm(self, (double)self->front->config->response_timeout_ms / SECOND_MS);
}

static void await_request(client_t *self)
{
    flow_begin(&self->request, HTTP_REQUEST);
    flow_begin(&self->response, HTTP_RESPONSE);
    self->target = (target_t){0};
    self->heard = self->answered = self->deaf = self->response.answers_head = false;
    self->phase = AWAITING;
    arm(self, AWAIT_S);
}

// Once a response has begun, cutting it short is the only way to tell the client.
static void fail(client_t *self, page_t page, const char *cause)
{
    const flow_t *request = &self->request;
    page_facts_t facts = {.host = self->phase == FORWARDING ? flow_field(request, "Host") : NULL,
                          .shed = self->target.shed,
                          .port = self->target.port,
                          .cause = cause};
    if (!self->answered)
        page_write(&self->response.out, page, &facts, self->response.answers_head);
    link_close(&self->link);
    self->closing = true;
    self->phase = FINISHING;
}

static bool asks_upgrade(const flow_t *request)
{
    return request->parser.upgrade && request->parser.http_minor > 0 && !request->has_body &&
           flow_field(request, "Upgrade");
}

static bool can_repeat(const flow_t *request)
{
    unsigned method = request->parser.method;
    return !request->has_body &&
           (method == HTTP_GET || method == HTTP_HEAD || method == HTTP_OPTIONS);
}

static void put_upgrade(flow_t *flow)
{
    flow_put_field(flow, "Connection", "Upgrade");
    flow_put_field(flow, "Upgrade", flow_field(flow, "Upgrade"));
}

// A client on this machine may be prox, which is believed about its own client.
static void put_provenance(client_t *self)
{
    flow_t *request = &self->request;
    const char *const fields[][2] = {{"X-Forwarded-For", self->peer.text},
                                     {"X-Real-IP", self->peer.text},
                                     {"X-Forwarded-Host", flow_field(request, "Host")},
                                     {"X-Forwarded-Proto", "http"}};
    for (size_t i = 0; i < ARRAY_LEN(fields); i++) {
        const char *claimed = self->local ? flow_field(request, fields[i][0]) : NULL;
        flow_put_field(request, fields[i][0], claimed ? claimed : fields[i][1]);
    }
}

static void forward(client_t *self, double idle_max_s)
{
    flow_t *request = &self->request;
    buf_consume(&request->out, buf_len(&request->out));
    buf_puts(&request->out, http_method_str(request->parser.method));
    buf_puts(&request->out, " ");
    buf_puts(&request->out, buf_data(&request->line));
    buf_puts(&request->out, " HTTP/1.1\r\n");
    flow_put_field(request, "Host", flow_field(request, "Host"));
    flow_put_fields(request, STRINGS("Host", "Forwarded", "X-Forwarded-For", "X-Real-IP",
                                     "X-Forwarded-Host", "X-Forwarded-Proto"));
    put_provenance(self);
    if (asks_upgrade(request))
        put_upgrade(request);
    flow_put_framing(request, true);
    self->deaf = false;
    self->link = pool_take(self->front->pool, &self->target, idle_max_s, &link_user, self);
    await_service(self);
}

static void take_request_head(client_t *self)
{
    const flow_t *request = &self->request;
    const char *path = buf_data(&request->line);
    self->phase = FORWARDING;
    self->response.answers_head = request->parser.method == HTTP_HEAD;
    self->closing = request->parser.http_minor == 0 || !http_should_keep_alive(&request->parser);
    page_t refusal;
    if (flow_count(request, "Host") != 1)
        fail(self, PAGE_BAD_REQUEST, "it must have exactly one Host");
    else if ((path[0] != '/' && !str_equal(path, "*")) || strchr(path, '\t') ||
             request->parser.method == HTTP_CONNECT)
        fail(self, PAGE_BAD_REQUEST, "its target is not a path, and this is no forward proxy");
    else if (!guard_admit(self->front->config, self->front->routes, request, self->local,
                          &self->target, &refusal))
        fail(self, refusal, NULL);
    else
        forward(self, can_repeat(request) ? IDLE_ANY_S : IDLE_SAFE_S);
}

static void parse_request(client_t *self)
{
    flow_t *request = &self->request;
    for (flow_event_t event; self->phase <= FORWARDING && (event = flow_parse(request));) {
        if (event == FLOW_HEAD)
            take_request_head(self);
        else if (event == FLOW_BAD)
            fail(self, request->too_large ? PAGE_LARGE_HEAD : PAGE_BAD_REQUEST, request->fault);
    }
}

// A service that stops reading may have answered all the same.
static void send_request(client_t *self)
{
    buf_t *out = &self->request.out;
    if (self->link->fd < 0 || buf_len(out) == 0)
        return;
    ssize_t count = self->deaf ? 0 : buf_write(out, self->link->fd);
    self->deaf |= count < 0 && !io_would_block(count);
    if (self->deaf)
        buf_free(out);
    else if (count > 0 && !self->answered)
        await_service(self);
}

static void take_response_head(client_t *self)
{
    flow_t *response = &self->response;
    unsigned status = response->parser.status_code;
    bool switches = status == HTTP_STATUS_SWITCHING_PROTOCOLS;
    bool modern = self->request.parser.http_minor > 0;
    if (status < HTTP_STATUS_CONTINUE ||
        (switches && (!asks_upgrade(&self->request) || !flow_field(response, "Upgrade")))) {
        fail(self, PAGE_BAD_RESPONSE, "its status does not fit the request");
        return;
    }
    self->answered = switches || status >= HTTP_STATUS_OK;
    if (!self->answered && !modern)
        return;
    buf_printf(&response->out, "HTTP/1.1 %u %s\r\n", status, buf_data(&response->line));
    flow_put_fields(response, STRINGS("X-Shed-Error"));
    if (switches)
        put_upgrade(response);
    else if (self->answered && self->closing)
        flow_put_field(response, "Connection", "close");
    flow_put_framing(response, modern);
}

static void take_response_end(client_t *self, bool link_open)
{
    flow_t *request = &self->request, *response = &self->response;
    if (!self->answered) {
        flow_begin(response, HTTP_RESPONSE);
        return;
    }
    if (response->parser.status_code == HTTP_STATUS_SWITCHING_PROTOCOLS) {
        self->phase = UPGRADED;
        return;
    }
    // Whatever either side has left over would be taken for a part of somebody else's exchange.
    bool clean = request->ended && !self->deaf && !asks_upgrade(request) &&
                 buf_len(&request->out) + buf_len(&response->in) == 0;
    if (link_open && clean && response->keep_alive)
        link_keep(&self->link);
    link_close(&self->link);
    buf_free(&request->out);
    buf_free(&response->in);
    self->closing |= !request->ended;
    self->phase = FINISHING;
}

static void parse_response(client_t *self)
{
    for (flow_event_t event; self->phase == FORWARDING && (event = flow_parse(&self->response));) {
        if (event == FLOW_HEAD)
            take_response_head(self);
        else if (event == FLOW_END)
            take_response_end(self, true);
        else
            fail(self, PAGE_BAD_RESPONSE, self->response.fault);
    }
}

static void take_link_end(client_t *self, bool orderly)
{
    if (!self->heard && self->link->reused && can_repeat(&self->request)) {
        link_close(&self->link);
        forward(self, 0);
    } else if (orderly && self->answered && flow_close(&self->response) == FLOW_END) {
        take_response_end(self, false);
    } else {
        fail(self, PAGE_BAD_RESPONSE, "it closed the connection");
    }
}

static void send_response(client_t *self)
{
    buf_t *out = &self->response.out;
    ssize_t count = buf_len(out) > 0 ? buf_write(out, self->writer.fd) : 0;
    if (count < 0 && !io_would_block(count))
        self->phase = LOST;
}

static void watch(const client_t *self, ev_io *watcher, bool wanted)
{
    if (wanted)
        ev_io_start(self->front->loop, watcher);
    else
        ev_io_stop(self->front->loop, watcher);
}

// Reading on after a request's end is what shows that the client has left.
static void watch_all(client_t *self)
{
    size_t up = buf_len(&self->request.out), down = buf_len(&self->response.out);
    bool room = buf_len(&self->request.in) + up < READ_BYTES;
    watch(self, &self->reader, self->phase == LINGERING || (self->phase != FINISHING && room));
    watch(self, &self->writer, down > 0);
    if (self->link && self->link->fd >= 0) {
        watch(self, &self->link->reader, down < READ_BYTES);
        watch(self, &self->link->writer, up > 0);
    }
    if (self->phase == FINISHING || (self->phase == FORWARDING && self->answered))
        arm(self, down > 0 ? STALL_S : 0);
}

static void release(void *context)
{
    client_t *self = context;
    seats_release(self->front->seats, &self->peer);
    free(self);
}

static relay_side_t side_for(int fd, flow_t *toward)
{
    buf_append(&toward->out, buf_data(&toward->in), buf_len(&toward->in));
    return (relay_side_t){fd, buf_data(&toward->out), buf_len(&toward->out)};
}

static void leave(client_t *self)
{
    watch(self, &self->reader, false);
    watch(self, &self->writer, false);
    ev_timer_stop(self->front->loop, &self->deadline);
    LIST_REMOVE(self, others);
    bool relayed = self->phase == UPGRADED;
    if (relayed)
        relay_start(self->front->relays, side_for(self->reader.fd, &self->response),
                    side_for(link_detach(&self->link), &self->request), release, self);
    flow_free(&self->request);
    flow_free(&self->response);
    if (!relayed) {
        link_close(&self->link);
        close(self->reader.fd);
        release(self);
    }
}

// True if another request may be waiting.
static bool step(client_t *self)
{
    parse_request(self);
    if (self->phase == FORWARDING)
        send_request(self);
    parse_response(self);
    send_response(self);
    if (self->phase != FINISHING || buf_len(&self->response.out) > 0)
        return false;
    if (!self->closing) {
        await_request(self);
        return true;
    }
    shutdown(self->writer.fd, SHUT_WR);
    self->phase = LINGERING;
    arm(self, LINGER_S);
    return false;
}

static void advance(client_t *self)
{
    while (self->phase < LINGERING && step(self))
        continue;
    if (self->phase == LINGERING)
        flow_free(&self->request);
    if (self->phase >= UPGRADED)
        leave(self);
    else
        watch_all(self);
}

// By way of the stack, so that a quiet connection holds no large buffer.
static ssize_t receive(flow_t *flow, int fd)
{
    char bytes[READ_BYTES];
    ssize_t count = read(fd, bytes, sizeof bytes);
    if (count > 0)
        buf_append(&flow->in, bytes, (size_t)count);
    return count;
}

static void on_link_ready(void *context, int events)
{
    client_t *self = context;
    if (events & EV_READ) {
        ssize_t count = receive(&self->response, self->link->fd);
        self->heard |= count > 0;
        if (count <= 0 && !io_would_block(count))
            take_link_end(self, count == 0);
    }
    advance(self);
}

static page_t page_for(const err_t *err)
{
    switch (err->code) {
    case ERR_CONNECT_FAILED:
        return PAGE_NO_SERVICE;
    case ERR_SHED_NOT_FOUND:
        return PAGE_NO_SHED;
    case ERR_SHED_NOT_RUNNING:
        return PAGE_STOPPED;
    case ERR_SHED_UNRESPONSIVE:
        return PAGE_UNRESPONSIVE;
    case ERR_SERVER_BUSY:
        return PAGE_BUSY;
    default:
        return PAGE_NO_SERVER;
    }
}

static void on_dialled(void *context, const buf_t *early, const err_t *err)
{
    client_t *self = context;
    if (err) {
        self->link = NULL;
        if (err->code == ERR_SHED_NOT_FOUND)
            routes_forget(self->front->routes, self->target.shed, clock_steady_ms());
        fail(self, page_for(err), NULL);
    } else {
        buf_append(&self->response.in, buf_data(early), buf_len(early));
    }
    advance(self);
}

static void on_client_ready(UNUSED struct ev_loop *loop, ev_io *watcher, int events)
{
    client_t *self = watcher->data;
    if (events & EV_READ) {
        ssize_t count = receive(&self->request, watcher->fd);
        if (count <= 0 && !io_would_block(count))
            self->phase = LOST;
    }
    advance(self);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    client_t *self = timer->data;
    bool client_is_late = !self->request.ended && buf_len(&self->request.out) == 0;
    if (self->phase == FORWARDING && !self->answered)
        fail(self, client_is_late ? PAGE_SLOW_REQUEST : PAGE_TIMEOUT, NULL);
    else
        self->phase = LOST;
    advance(self);
}

// It gets no seat, so nothing waits for it to read.
static void turn_away(int fd)
{
    flow_t scrap = {0};
    page_write(&scrap.out, PAGE_BUSY, &(page_facts_t){0}, false);
    receive(&scrap, fd);
    buf_write(&scrap.out, fd);
    flow_free(&scrap);
    close(fd);
}

void client_admit(front_t *front, int fd)
{
    peer_t peer = peer_of_socket(fd);
    err_t err;
    if (!seats_check(front->seats, &peer, &err)) {
        turn_away(fd);
        return;
    }
    seats_take(front->seats, &peer);
    client_t *self = xcalloc(1, sizeof *self);
    self->front = front;
    self->peer = peer;
    self->local = str_starts(peer.text, "127.") || str_equal(peer.text, "::1");
    ev_io_init(&self->reader, on_client_ready, fd, EV_READ);
    ev_io_init(&self->writer, on_client_ready, fd, EV_WRITE);
    ev_init(&self->deadline, on_deadline);
    self->reader.data = self->writer.data = self->deadline.data = self;
    LIST_INSERT_HEAD(&front->clients, self, others);
    await_request(self);
    watch_all(self);
}

void client_drop_all(front_t *front)
{
    while (!LIST_EMPTY(&front->clients))
        leave(LIST_FIRST(&front->clients));
}
