#include "actors/sshd/sshd.h"

#include <sys/socket.h>

#include "actors/sshd/connection.h"
#include "actors/sshd/host_key.h"
#include "base/log.h"
#include "base/sock.h"

enum {
    CONNECTIONS_MAX = 1024,
    FILES_PER_CONNECTION = 8, // most descriptors are left for the rest of the server
    ACCEPTS_PER_TURN = 32,    // so that a flood leaves time for messages
    ACCEPT_PAUSE_MS = 100,
};

typedef struct {
    actor_t *actor;
    sshd_deadlines_t deadlines;
    char *public_key;
    ssh_bind bind;
    int listener;
    ev_io acceptable;
    ev_timer pause;
    seats_t *seats;
    bool troubled; // a failure was logged, and no connection has been taken since
} sshd_t;

static void complain(sshd_t *self, const err_t *err)
{
    if (!self->troubled)
        log_warn("cannot take SSH connections: %s", err->text);
    self->troubled = true;
}

static void on_connection_done(void *context, void *job)
{
    sshd_t *self = context;
    seats_release(self->seats, connection_peer(job));
    connection_destroy((connection_t **)&job);
}

static bool admit(sshd_t *self, int fd, err_t *err)
{
    static const worker_class_t class = {.run = connection_run, .done = on_connection_done};
    const peer_t peer = peer_of_socket(fd);
    if (!seats_check(self->seats, &peer, err)) {
        actor_tell(self->actor, ACTOR_AUDIT,
                   MSG(audit, .via = "ssh", .peer = peer.text, .action = "connect",
                       .result = AUDIT_REFUSED, .reason = error_name(ERR_SERVER_BUSY)));
        return false;
    }
    connection_t *connection = connection_new(self->bind, fd, &self->deadlines, err);
    if (!connection)
        return false;
    seats_take(self->seats, connection_peer(connection));
    if (!worker_start(self->actor, &class, connection, self, err)) {
        on_connection_done(self, connection);
        return false;
    }
    self->troubled = false;
    return true;
}

// SSH allows lines of text before the version line.
static void turn_away(int fd, const err_t *err)
{
    autofree char *line = xasprintf("Error: %s; try again\r\n", err->text);
    send(fd, line, strlen(line), MSG_NOSIGNAL);
}

// Out of descriptors, the listener stays readable and would spin the loop.
static void pause_accepting(sshd_t *self)
{
    err_t err;
    err_errno(&err, "accept");
    complain(self, &err);
    ev_io_stop(actor_loop(self->actor), &self->acceptable);
    ev_timer_set(&self->pause, (double)ACCEPT_PAUSE_MS / SECOND_MS, 0);
    ev_timer_start(actor_loop(self->actor), &self->pause);
}

static void on_pause_over(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    sshd_t *self = timer->data;
    ev_io_start(loop, &self->acceptable);
}

static void on_acceptable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    sshd_t *self = watcher->data;
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        autoclose int fd = sock_accept(self->listener);
        if (fd < 0) {
            if (!io_would_block(fd) && errno != ECONNABORTED)
                pause_accepting(self);
            return;
        }
        err_t err;
        if (!admit(self, fd, &err)) {
            complain(self, &err);
            turn_away(fd, &err);
        }
    }
}

static void on_host_key_get(sshd_t *self, request_t *request, UNUSED msg_host_key_get_t *get)
{
    request_reply(request, MSG(host_key, .key = self->public_key));
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(host_key_get, on_host_key_get);
    default:
        return false;
    }
}

static void measure(void *state, json_t *samples)
{
    const sshd_t *self = state;
    metrics_add(samples, METRIC_ssh_connections, (int64_t)seats_taken(self->seats), NULL);
}

static void stop(void *state)
{
    sshd_t *self = state;
    ev_io_stop(actor_loop(self->actor), &self->acceptable);
    ev_timer_stop(actor_loop(self->actor), &self->pause);
    fd_close(&self->listener);
}

static void destroy(void *state)
{
    sshd_t *self = state;
    stop(self);
    seats_destroy(&self->seats);
    ssh_bind_free(self->bind);
    free(self->public_key);
    free(self);
}

static int listen_for_ssh(const server_config_t *config, err_t *err)
{
    err_t cause;
    int fd = sock_listen_tcp(config->ssh_address, config->ssh_port, &cause);
    if (fd < 0)
        err_set(err, "%s; %s ssh_port in %s", cause.text,
                errno == EADDRINUSE ? "stop what uses that port, or change"
                                    : "check the listening address and",
                config->path ? config->path : "the server's config");
    return fd;
}

static void *create(actor_t *actor, const void *arguments, err_t *err)
{
    // Before logging in, a person may be checking the host key or typing a passphrase.
    static const sshd_deadlines_t usual = {.greeting_ms = 10 * SECOND_MS,
                                           .login_ms = 2 * MINUTE_MS};
    const sshd_deadlines_t *deadlines = arguments ? arguments : &usual;
    const server_config_t *config = actor_config(actor);
    sshd_t *self = xcalloc(1, sizeof *self);
    *self =
        (sshd_t){.actor = actor, .deadlines = *deadlines, .listener = listen_for_ssh(config, err)};
    self->seats = seats_new(CONNECTIONS_MAX, FILES_PER_CONNECTION);
    ev_io_init(&self->acceptable, on_acceptable, self->listener, EV_READ);
    ev_init(&self->pause, on_pause_over);
    self->acceptable.data = self->pause.data = self;

    ssh_key key =
        self->listener >= 0 ? host_key_load(config->key_dir, &self->public_key, err) : NULL;
    self->bind = key ? transport_bind_new(&key, err) : NULL;
    if (!self->bind) {
        destroy(self);
        return NULL;
    }
    ev_io_start(actor_loop(actor), &self->acceptable);
    return self;
}

const actor_class_t sshd_actor = {
    .create = create,
    .handle = handle,
    .measure = measure,
    .stop = stop,
    .destroy = destroy,
};
