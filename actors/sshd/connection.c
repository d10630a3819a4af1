#include "actors/sshd/connection.h"

#include "actors/sshd/auth.h"
#include "actors/sshd/bootstrap.h"
#include "actors/sshd/forward.h"
#include "actors/sshd/presence.h"
#include "actors/sshd/session.h"
#include "base/json.h"
#include "base/log.h"
#include "proto/token.h"

typedef enum {
    KIND_SESSION,
    KIND_TO_GUEST,
    KIND_FROM_GUEST,
    KINDS,
} kind_t;

// Each kind has a limit of its own, so that a busy guest cannot crowd out the client.
enum {
    SESSIONS_MAX = 256,
    TO_GUEST_MAX = 512,
    FROM_GUEST_MAX = 256,
};

typedef struct {
    pump_t *pump;
    kind_t kind;
} channel_t;

struct connection {
    login_t login;
    auth_t *auth;
    peer_t peer;
    char *wanted;        // the user name of the last attempt to log in that was refused
    const char *refusal; // why, if it ends without a login
    ev_timer greeting_deadline, login_deadline;
    channel_t channels[SESSIONS_MAX + TO_GUEST_MAX + FROM_GUEST_MAX];
    size_t channel_count, counts[KINDS];
};

static void on_greeting_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    connection_t *self = timer->data;
    if (transport_greeted(self->login.transport))
        return;
    self->refusal = "TOO_SLOW";
    transport_end(self->login.transport, "the client sent no SSH version line in time");
}

static void on_login_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    connection_t *self = timer->data;
    self->refusal = "TOO_SLOW";
    transport_end(self->login.transport, "the client did not log in in time");
}

connection_t *connection_new(ssh_bind bind, int fd, const sshd_deadlines_t *deadlines, err_t *err)
{
    transport_t *transport = transport_new(bind, fd, err);
    if (!transport)
        return NULL;
    connection_t *self = xcalloc(1, sizeof *self);
    self->login.transport = transport;
    ev_timer_init(&self->greeting_deadline, on_greeting_deadline,
                  (double)deadlines->greeting_ms / SECOND_MS, 0);
    ev_timer_init(&self->login_deadline, on_login_deadline, (double)deadlines->login_ms / SECOND_MS,
                  0);
    self->greeting_deadline.data = self->login_deadline.data = self;
    self->peer = peer_of_socket(fd);
    return self;
}

const peer_t *connection_peer(const connection_t *self)
{
    return &self->peer;
}

void connection_destroy(connection_t **connection)
{
    transport_destroy(&(*connection)->login.transport);
    free((*connection)->wanted);
    free_at(connection);
}

// One line for a connection, however many keys its client went through.
static void audit_login(const connection_t *self)
{
    const login_t *login = &self->login;
    const char *offered = login->shed ? NULL : auth_offered(self->auth);
    autojson json_t *detail = offered ? json_pack("{s:s}", "offered_key", offered) : NULL;
    actor_tell(login->worker, ACTOR_AUDIT,
               MSG(audit, .via = "ssh", .peer = self->peer.text, .identity = login->identity,
                   .action = "login", .target = login->shed ? login->shed : self->wanted,
                   .detail = detail, .result = login->shed ? AUDIT_OK : AUDIT_REFUSED,
                   .reason = login->shed ? NULL : self->refusal));
}

static void on_login(void *context)
{
    connection_t *self = context;
    login_t *login = &self->login;
    ev_timer_stop(actor_loop(login->worker), &self->login_deadline);
    audit_login(self);
    login->since_ms = clock_steady_ms();
    login->presence = presence_new(login);
    login->listeners = listeners_new(login);
}

static void add_channel(connection_t *self, kind_t kind, pump_t *pump)
{
    self->channels[self->channel_count++] = (channel_t){pump, kind};
    self->counts[kind]++;
}

static void remove_channel(connection_t *self, channel_t *channel)
{
    self->counts[channel->kind]--;
    pump_destroy(&channel->pump);
    *channel = self->channels[--self->channel_count];
}

static void step_channels(connection_t *self)
{
    for (size_t i = 0; i < self->channel_count;) {
        if (pump_step(self->channels[i].pump)) {
            i++;
            continue;
        }
        remove_channel(self, &self->channels[i]);
        transport_wake(self->login.transport);
    }
}

// A channel that the client has closed just before asking for another does not count.
static bool has_room(connection_t *self, kind_t kind, size_t limit)
{
    if (self->counts[kind] == limit)
        step_channels(self);
    return self->counts[kind] < limit;
}

static void open_session(connection_t *self, ssh_message open)
{
    ssh_channel channel = ssh_message_channel_request_open_reply_accept(open);
    if (channel && str_equal(self->login.shed, BOOTSTRAP_USER))
        add_channel(self, KIND_SESSION, bootstrap_open(&self->login, channel));
    else if (channel)
        add_channel(self, KIND_SESSION, session_open(&self->login, channel));
    else
        transport_end(self->login.transport, "cannot open a channel");
}

// Takes the request.
static void open_channel(connection_t *self, ssh_message open)
{
    bool session = ssh_message_subtype(open) == SSH_CHANNEL_SESSION;
    bool forward = ssh_message_subtype(open) == SSH_CHANNEL_DIRECT_TCPIP;
    self->login.uses++;
    if (forward && has_room(self, KIND_TO_GUEST, TO_GUEST_MAX)) {
        add_channel(self, KIND_TO_GUEST, forward_to_guest(&self->login, open));
        return;
    }
    if (session && has_room(self, KIND_SESSION, SESSIONS_MAX)) {
        open_session(self, open);
    } else {
        transport_explain(self->login.transport,
                          session || forward ? "this connection is at its limit of channels"
                                             : "only sessions and TCP forwards are supported");
        ssh_message_reply_default(open);
    }
    ssh_message_free(open);
}

// The request may have been queued before its channel was freed.
static void pass_request(const connection_t *self, ssh_message request)
{
    ssh_channel channel = ssh_message_channel_request_channel(request);
    for (size_t i = 0; i < self->channel_count; i++)
        if (pump_channel(self->channels[i].pump) == channel)
            pump_request(self->channels[i].pump, request);
}

static void on_message(void *context, ssh_message message)
{
    connection_t *self = context;
    int type = ssh_message_type(message);
    if (self->login.shed && type == SSH_REQUEST_CHANNEL_OPEN) {
        open_channel(self, message);
        return;
    }
    if (self->login.shed && type == SSH_REQUEST_GLOBAL) {
        self->login.uses++;
        listeners_request(self->login.listeners, message);
        return;
    }
    if (type == SSH_REQUEST_AUTH) {
        str_set(&self->wanted, ssh_message_auth_user(message));
        self->refusal = "UNAUTHORIZED";
        auth_take(self->auth, message);
        return;
    }
    if (type == SSH_REQUEST_CHANNEL)
        pass_request(self, message);
    else // This grants the login service, and refuses everything else.
        ssh_message_reply_default(message);
    ssh_message_free(message);
}

static void on_round(void *context)
{
    connection_t *self = context;
    const login_t *login = &self->login;
    if (!login->shed)
        return;
    presence_step(login->presence, self->counts[KIND_SESSION] > 0);
    if (transport_ended(login->transport))
        return;
    listeners_step(login->listeners);
    step_channels(self);
    caller_t caller;
    while (self->counts[KIND_FROM_GUEST] < FROM_GUEST_MAX &&
           listeners_next(login->listeners, &caller))
        add_channel(self, KIND_FROM_GUEST, forward_from_guest(login, &caller));
}

static void on_cancel(void *transport)
{
    transport_end(transport, "shed-server is shutting down; its sheds keep running");
}

void connection_run(actor_t *worker, void *job)
{
    static const transport_class_t class = {.message = on_message, .round = on_round};
    connection_t *self = job;
    login_t *login = &self->login;
    login->worker = worker;
    self->auth = auth_new(login, on_login, self);
    struct ev_loop *loop = actor_loop(worker);
    ev_timer_start(loop, &self->greeting_deadline);
    ev_timer_start(loop, &self->login_deadline);
    worker_on_cancel(worker, on_cancel, login->transport);

    const char *reason = transport_run(login->transport, loop, &class, self);
    const endpoint_t *client = transport_client(login->transport);
    log_debug("the connection from %s port %s ended: %s", client->address, client->port, reason);

    if (auth_exhausted(self->auth))
        self->refusal = "TOO_MANY_ATTEMPTS";
    if (!login->shed && self->refusal)
        audit_login(self);
    worker_on_cancel(worker, NULL, NULL);
    ev_timer_stop(loop, &self->greeting_deadline);
    ev_timer_stop(loop, &self->login_deadline);
    while (self->channel_count)
        remove_channel(self, &self->channels[0]);
    listeners_destroy(&login->listeners);
    presence_destroy(&login->presence);
    auth_destroy(&self->auth);
    transport_destroy(&login->transport);
}
