#include "actors/sshd/listeners.h"

#include "actors/sshd/presence.h"

#define LISTEN_TIMEOUT_MS MINUTE_MS
// libssh answers a keep-alive at once, and the client would take that for the answer to an earlier
// request that still waits. OpenSSH sends none while it hears from us.
#define CHATTER_SECONDS 0.25

enum {
    PORTS_MAX = 128,
    REQUESTS_MAX = 2 * PORTS_MAX,
    AUTH_SLOT = PORTS_MAX,
};

typedef struct {
    const login_t *login;
    char *address;
    int port;
    ask_t *ask;
    char *answer, *failure; // one of them, once the ask has ended
    int fd;
    ev_io readable;
    buf_t lines;
    bool lost;
} listener_t;

struct listeners {
    const login_t *login;
    listener_t *slots[PORTS_MAX + 1];
    size_t turn; // so that a busy listener does not starve the others
    ssh_message requests[REQUESTS_MAX];
    size_t request_count;
    listener_t **opening; // the slot for the first request
    ev_timer chatter;
    bool chatter_due;
};

// It is watched only while no whole line waits, which bounds what the agent can make us hold.
static void on_readable(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    listener_t *self = watcher->data;
    ssize_t count = buf_read(&self->lines, self->fd, PROXY_LINE_MAX);
    self->lost = count <= 0 && !io_would_block(count);
    ev_io_stop(loop, watcher);
    transport_wake(self->login->transport);
}

static void on_listening(void *context, msg_t *reply, const err_t *err)
{
    listener_t *self = context;
    self->ask = NULL;
    if (reply) {
        msg_guest_stream_t *stream = MSG_AS(guest_stream, reply);
        self->fd = fd_take(&stream->fd);
        self->answer = xstrdup(stream->answer ? stream->answer : "");
        ev_io_init(&self->readable, on_readable, self->fd, EV_READ);
        self->readable.data = self;
    } else {
        self->failure = xstrdup(err->text);
    }
    transport_wake(self->login->transport);
}

static listener_t *listener_new(const login_t *login, const char *address, const char *command)
{
    listener_t *self = xcalloc(1, sizeof *self);
    *self = (listener_t){.login = login, .address = xstrdup(address), .fd = -1};
    self->ask = actor_ask(login->worker, ACTOR_EDGE,
                          MSG(guest_proxy, .name = login->shed, .command = command),
                          LISTEN_TIMEOUT_MS, on_listening, self);
    return self;
}

static void listener_destroy(listener_t **listener)
{
    listener_t *self = *listener;
    if (!self)
        return;
    ask_cancel(&self->ask);
    ev_io_stop(actor_loop(self->login->worker), &self->readable);
    fd_close(&self->fd);
    buf_free(&self->lines);
    free(self->address);
    free(self->answer);
    free(self->failure);
    free_at(listener);
}

static bool listener_next(listener_t *self, caller_t *caller)
{
    autofree char *line = buf_take_line(&self->lines);
    if (!line && buf_len(&self->lines) < PROXY_LINE_MAX) {
        ev_io_start(actor_loop(self->login->worker), &self->readable);
        return false;
    }
    *caller = (caller_t){.port = self->port};
    snprintf(caller->address, sizeof caller->address, "%s", self->address);
    if (line && proxy_accept_parse(line, &caller->accepted))
        return true;
    self->lost = true;
    transport_wake(self->login->transport);
    return false;
}

bool listeners_next(listeners_t *self, caller_t *caller)
{
    for (size_t i = 0; i < ARRAY_LEN(self->slots); i++) {
        self->turn = (self->turn + 1) % ARRAY_LEN(self->slots);
        listener_t **slot = &self->slots[self->turn];
        if (*slot && slot != self->opening && (*slot)->answer && !(*slot)->lost &&
            listener_next(*slot, caller))
            return true;
    }
    return false;
}

static void refuse(const listeners_t *self, ssh_message request, const char *cause)
{
    autofree char *text =
        xasprintf("cannot listen on port %d: %s", ssh_message_global_request_port(request), cause);
    transport_explain(self->login->transport, text);
    ssh_message_reply_default(request);
}

static listener_t **free_slot(listeners_t *self)
{
    for (size_t i = 0; i < PORTS_MAX; i++)
        if (!self->slots[i])
            return &self->slots[i];
    return NULL;
}

// Whatever address the client names, the guest listens on its loopback.
static bool begin_listening(listeners_t *self, ssh_message request)
{
    self->opening = free_slot(self);
    if (!self->opening) {
        refuse(self, request, "this connection is at its limit of remote forwards");
        return false;
    }
    autofree char *command =
        xasprintf(PROXY_LISTEN " %d", ssh_message_global_request_port(request));
    *self->opening =
        listener_new(self->login, ssh_message_global_request_address(request), command);
    return true;
}

static void end_listening(listeners_t *self, ssh_message request)
{
    listener_t *listener = *self->opening;
    int asked = ssh_message_global_request_port(request);
    if (listener->answer && port_parse(listener->answer, &listener->port) &&
        (asked == 0 || listener->port == asked)) {
        ssh_message_global_request_reply_success(request, (uint16_t)listener->port);
    } else {
        refuse(self, request,
               listener->failure ? listener->failure : "the shed's agent named another port");
        listener_destroy(self->opening);
    }
    self->opening = NULL;
}

static void cancel(listeners_t *self, ssh_message request)
{
    for (size_t i = 0; i < PORTS_MAX; i++) {
        const listener_t *listener = self->slots[i];
        if (listener && listener->port == ssh_message_global_request_port(request) &&
            str_equal(listener->address, ssh_message_global_request_address(request))) {
            listener_destroy(&self->slots[i]);
            ssh_message_global_request_reply_success(request, 0);
            return;
        }
    }
    ssh_message_reply_default(request);
}

// False if the answer has to wait.
static bool answer(listeners_t *self, ssh_message request)
{
    if (ssh_message_subtype(request) != SSH_GLOBAL_REQUEST_TCPIP_FORWARD)
        cancel(self, request);
    else if (!self->opening)
        return presence_settle(self->login->presence) && !begin_listening(self, request);
    else if ((*self->opening)->ask)
        return false;
    else
        end_listening(self, request);
    return true;
}

static void answer_requests(listeners_t *self)
{
    while (self->request_count && answer(self, self->requests[0])) {
        ssh_message_free(self->requests[0]);
        self->request_count--;
        for (size_t i = 0; i < self->request_count; i++)
            self->requests[i] = self->requests[i + 1];
    }
    if (self->request_count == 0)
        ev_timer_stop(actor_loop(self->login->worker), &self->chatter);
    else if (self->chatter_due)
        transport_chatter(self->login->transport);
    self->chatter_due = false;
}

void listeners_request(listeners_t *self, ssh_message request)
{
    if (self->request_count == REQUESTS_MAX) {
        transport_end(self->login->transport, "too many remote forwards were asked for at once");
        ssh_message_free(request);
        return;
    }
    self->requests[self->request_count++] = request;
    ev_timer_start(actor_loop(self->login->worker), &self->chatter);
}

// SSH has no way to withdraw a port, short of a disconnect.
static void drop_lost(listeners_t *self, listener_t **slot)
{
    if ((*slot)->port) {
        autofree char *cause = xasprintf("shed '%s' stopped, or its agent did, and no longer "
                                         "listens on port %d",
                                         self->login->shed, (*slot)->port);
        presence_give_up(self->login->presence, cause);
    }
    listener_destroy(slot);
}

void listeners_step(listeners_t *self)
{
    answer_requests(self);
    for (size_t i = 0; i < ARRAY_LEN(self->slots); i++)
        if (self->slots[i] && self->slots[i]->lost)
            drop_lost(self, &self->slots[i]);
}

void listeners_want_auth_socket(listeners_t *self)
{
    listener_t **slot = &self->slots[AUTH_SLOT];
    if (*slot && ((*slot)->failure || (*slot)->lost))
        listener_destroy(slot);
    if (!*slot)
        *slot = listener_new(self->login, "", PROXY_LISTEN_UNIX);
}

bool listeners_auth_socket(const listeners_t *self, const char **path)
{
    const listener_t *listener = self->slots[AUTH_SLOT];
    *path = listener ? listener->answer : NULL;
    return !listener || !listener->ask;
}

static void on_chatter(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    listeners_t *self = timer->data;
    self->chatter_due = true;
    transport_wake(self->login->transport);
}

listeners_t *listeners_new(const login_t *login)
{
    listeners_t *self = xcalloc(1, sizeof *self);
    self->login = login;
    ev_timer_init(&self->chatter, on_chatter, CHATTER_SECONDS, CHATTER_SECONDS);
    self->chatter.data = self;
    return self;
}

void listeners_destroy(listeners_t **listeners)
{
    listeners_t *self = *listeners;
    if (!self)
        return;
    ev_timer_stop(actor_loop(self->login->worker), &self->chatter);
    for (size_t i = 0; i < ARRAY_LEN(self->slots); i++)
        listener_destroy(&self->slots[i]);
    for (size_t i = 0; i < self->request_count; i++)
        ssh_message_free(self->requests[i]);
    free_at(listeners);
}
