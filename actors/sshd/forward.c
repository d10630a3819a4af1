#include "actors/sshd/forward.h"

#include <inttypes.h>
#include <strings.h>

#include "actors/sshd/presence.h"

#define DIAL_TIMEOUT_MS MINUTE_MS

enum {
    STDIO_ORIGIN_PORT = 65535, // what OpenSSH gives as the source of a -W
    STDIO_WITHIN_MS = 5000,    // of the login; a later one has come through a ControlMaster
};

typedef enum {
    FORWARD_NEW,
    FORWARD_DIALLING,
    FORWARD_OPENING, // the client has yet to accept our channel
    FORWARD_OPEN,
} forward_state_t;

typedef struct {
    const login_t *login;
    pump_t *pump;
    forward_state_t state;
    ask_t *ask;
    bool answered;
    int fd;
    char *failure;
    bool guest_ended;

    ssh_message open; // towards the guest, until it is answered
    bool stdio;
    caller_t caller; // from the guest
} forward_t;

static void on_dialled(void *context, msg_t *reply, const err_t *err)
{
    forward_t *self = context;
    self->ask = NULL;
    self->answered = true;
    if (reply)
        self->fd = fd_take(&MSG_AS(guest_stream, reply)->fd);
    else
        self->failure = xstrdup(err->text);
    transport_wake(self->login->transport);
}

// Takes `command`.
static void dial(forward_t *self, char *command)
{
    self->state = FORWARD_DIALLING;
    self->ask = actor_ask(self->login->worker, ACTOR_EDGE,
                          MSG(guest_proxy, .name = self->login->shed, .command = command),
                          DIAL_TIMEOUT_MS, on_dialled, self);
    free(command);
}

static void start_relay(forward_t *self)
{
    self->state = FORWARD_OPEN;
    pump_attach(self->pump, &self->fd);
}

// Each direction ends by itself, and the channel when both have.
static void relay(forward_t *self)
{
    pump_t *pump = self->pump;
    buf_t *to_guest = pump_to_fd(pump);
    if (to_guest && pump_waiting(pump))
        pump_pull(pump, to_guest);
    else if (to_guest && pump_input_ended(pump))
        pump_end_input(pump);
    if (!self->guest_ended && !pump_read(pump, pump_to_client(pump, false))) {
        self->guest_ended = true;
        pump_end_output(pump);
    }
    if (pump_fd_shut(pump) && (self->guest_ended || pump_abandoned(pump)))
        pump_finish(pump, PUMP_NO_STATUS);
}

// libssh's refusal has no room for a cause. A disconnect has, and costs nothing when this forward
// is all that the connection is for.
static void refuse(forward_t *self, const char *cause)
{
    const login_t *login = self->login;
    autofree char *text =
        xasprintf("cannot forward to %.255s port %d: %s",
                  ssh_message_channel_request_open_destination(self->open),
                  ssh_message_channel_request_open_destination_port(self->open), cause);
    if (self->stdio && login->uses == 1) {
        transport_end(login->transport, text);
        return;
    }
    transport_explain(login->transport, text);
    ssh_message_reply_default(self->open);
    pump_finish(self->pump, PUMP_NO_STATUS);
}

static bool is_loopback(const char *host)
{
    return strcasecmp(host, "localhost") == 0 || str_equal(host, "127.0.0.1") ||
           str_equal(host, "::1");
}

static void dial_port(forward_t *self)
{
    int port = ssh_message_channel_request_open_destination_port(self->open);
    if (!is_loopback(ssh_message_channel_request_open_destination(self->open)))
        refuse(self, "a forward reaches only the shed itself; use localhost, 127.0.0.1 or ::1");
    else if (port == 0)
        refuse(self, "a port is a number from 1 to 65535");
    else if (presence_settle(self->login->presence))
        dial(self, xasprintf(PROXY_CONNECT " %d", port));
}

static void accept_open(forward_t *self)
{
    ssh_channel channel = ssh_message_channel_request_open_reply_accept(self->open);
    if (!channel) {
        transport_end(self->login->transport, "cannot open a channel");
        return;
    }
    ssh_message_free(self->open);
    self->open = NULL;
    pump_bind(self->pump, channel);
    start_relay(self);
}

static void step_to_guest(void *owner)
{
    forward_t *self = owner;
    if (self->state == FORWARD_OPEN)
        relay(self);
    else if (self->state == FORWARD_NEW)
        dial_port(self);
    else if (self->failure)
        refuse(self, self->failure);
    else if (self->answered)
        accept_open(self);
}

// The first call asks the client, and later ones look for its answer.
static void open_channel(forward_t *self)
{
    const caller_t *caller = &self->caller;
    ssh_channel channel = pump_channel(self->pump);
    int result =
        caller->port
            ? ssh_channel_open_reverse_forward(channel, caller->address, caller->port,
                                               caller->accepted.address, caller->accepted.port)
            : ssh_channel_open_auth_agent(channel);
    // A channel that was accepted and closed since the last look also counts as an error.
    if (result == SSH_OK || pump_abandoned(self->pump))
        start_relay(self);
    else if (result != SSH_AGAIN)
        pump_discard(self->pump);
}

static void step_from_guest(void *owner)
{
    forward_t *self = owner;
    if (self->state == FORWARD_DIALLING && self->answered) {
        ssh_channel channel = self->failure ? NULL : transport_channel_new(self->login->transport);
        if (!channel) {
            pump_finish(self->pump, PUMP_NO_STATUS);
            return;
        }
        pump_bind(self->pump, channel);
        self->state = FORWARD_OPENING;
    }
    if (self->state == FORWARD_OPENING)
        open_channel(self);
    else if (self->state == FORWARD_OPEN)
        relay(self);
}

static void destroy(void *owner)
{
    forward_t *self = owner;
    ask_cancel(&self->ask);
    fd_close(&self->fd);
    ssh_message_free(self->open);
    free(self->failure);
    free(self);
}

static forward_t *forward_new(const login_t *login, const pump_class_t *class)
{
    forward_t *self = xcalloc(1, sizeof *self);
    *self = (forward_t){.login = login, .pump = pump_new(login->transport, class, self), .fd = -1};
    return self;
}

pump_t *forward_to_guest(const login_t *login, ssh_message open)
{
    static const pump_class_t class = {.step = step_to_guest, .destroy = destroy};
    forward_t *self = forward_new(login, &class);
    self->open = open;
    self->stdio = ssh_message_channel_request_open_originator_port(open) == STDIO_ORIGIN_PORT &&
                  clock_steady_ms() - login->since_ms < STDIO_WITHIN_MS;
    return self->pump;
}

pump_t *forward_from_guest(const login_t *login, const caller_t *caller)
{
    static const pump_class_t class = {.step = step_from_guest, .destroy = destroy};
    forward_t *self = forward_new(login, &class);
    self->caller = *caller;
    dial(self, xasprintf(PROXY_CLAIM " %" PRId64, caller->accepted.id));
    return self->pump;
}
