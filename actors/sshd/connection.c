#include "actors/sshd/connection.h"

#include "actors/sshd/auth.h"
#include "actors/sshd/session.h"
#include "base/log.h"

enum {
    LOGIN_SECONDS = 120, // a person may be checking the host key, or typing a passphrase
    CHANNELS_MAX = 256,
};

struct connection {
    actor_t *worker;
    transport_t *transport;
    auth_t auth;
    ev_timer login_deadline;
    pump_t *channels[CHANNELS_MAX];
    size_t channel_count;
};

connection_t *connection_new(ssh_bind bind, int fd, err_t *err)
{
    transport_t *transport = transport_new(bind, fd, err);
    if (!transport)
        return NULL;
    connection_t *self = xcalloc(1, sizeof *self);
    self->transport = transport;
    return self;
}

void connection_destroy(connection_t **connection)
{
    transport_destroy(&(*connection)->transport);
    free((*connection)->auth.user);
    free_at(connection);
}

static void take_login(connection_t *self, ssh_message attempt)
{
    if (!auth_answer(&self->auth, attempt))
        transport_end(self->transport, "too many failed attempts to log in");
    else if (self->auth.user)
        ev_timer_stop(actor_loop(self->worker), &self->login_deadline);
}

static void open_channel(connection_t *self, ssh_message open)
{
    if (!self->auth.user || self->channel_count == CHANNELS_MAX ||
        ssh_message_subtype(open) != SSH_CHANNEL_SESSION) {
        ssh_message_reply_default(open);
        return;
    }
    ssh_channel channel = ssh_message_channel_request_open_reply_accept(open);
    if (channel)
        self->channels[self->channel_count++] =
            session_open(self->worker, self->transport, channel, self->auth.user);
    else
        transport_end(self->transport, "cannot open a channel");
}

// The request may have been queued before its channel was freed.
static void pass_request(const connection_t *self, ssh_message request)
{
    ssh_channel channel = ssh_message_channel_request_channel(request);
    for (size_t i = 0; i < self->channel_count; i++)
        if (pump_channel(self->channels[i]) == channel)
            pump_request(self->channels[i], request);
}

static void on_message(void *context, ssh_message message)
{
    connection_t *self = context;
    switch (ssh_message_type(message)) {
    case SSH_REQUEST_AUTH:
        take_login(self, message);
        break;
    case SSH_REQUEST_CHANNEL_OPEN:
        open_channel(self, message);
        break;
    case SSH_REQUEST_CHANNEL:
        pass_request(self, message);
        break;
    default:
        // This grants the login service, and refuses everything else.
        ssh_message_reply_default(message);
    }
    ssh_message_free(message);
}

static void on_round(void *context)
{
    connection_t *self = context;
    for (size_t i = 0; i < self->channel_count;) {
        if (pump_step(self->channels[i])) {
            i++;
            continue;
        }
        pump_destroy(&self->channels[i]);
        self->channels[i] = self->channels[--self->channel_count];
    }
}

static void on_login_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    const connection_t *self = timer->data;
    transport_end(self->transport, "the client did not log in in time");
}

static void on_cancel(void *context)
{
    const connection_t *self = context;
    transport_end(self->transport, "shed-server is shutting down; its sheds keep running");
}

void connection_run(actor_t *worker, void *job)
{
    static const transport_class_t class = {.message = on_message, .round = on_round};
    connection_t *self = job;
    self->worker = worker;
    struct ev_loop *loop = actor_loop(worker);
    ev_timer_init(&self->login_deadline, on_login_deadline, LOGIN_SECONDS, 0);
    self->login_deadline.data = self;
    ev_timer_start(loop, &self->login_deadline);
    worker_on_cancel(worker, on_cancel, self);

    const char *reason = transport_run(self->transport, loop, &class, self);
    const endpoint_t *client = transport_client(self->transport);
    log_debug("the connection from %s port %s ended: %s", client->address, client->port, reason);

    worker_on_cancel(worker, NULL, NULL);
    ev_timer_stop(loop, &self->login_deadline);
    while (self->channel_count)
        pump_destroy(&self->channels[--self->channel_count]);
    transport_destroy(&self->transport);
}
