// An actor's mailbox: its socket, and the path from that socket to a handler.
#include "actors/runtime/internal.h"

#include "base/log.h"
#include "base/os.h"

enum {
    BATCH = 64 // messages taken before the loop's other watchers get a turn
};

struct ev_loop *actor_loop(const actor_t *actor)
{
    return actor->loop;
}

const server_config_t *actor_config(const actor_t *actor)
{
    return actor->config;
}

uint32_t actor_trace(actor_t *actor)
{
    return actor->trace ? actor->trace : actor->own_trace ? actor->own_trace : ++actor->last_trace;
}

static void set_option(void *socket, int option, int value)
{
    int result = zmq_setsockopt(socket, option, &value, sizeof value);
    assert(result == 0);
}

// Not zsock_new(), which aborts when descriptors run out.
void *socket_new(int type, int queue_max)
{
    void *socket = zmq_socket(zsys_init(), type);
    if (socket) {
        set_option(socket, ZMQ_LINGER, 0);
        // Over inproc, the two ends' limits add up.
        set_option(socket, ZMQ_SNDHWM, queue_max / 2);
        set_option(socket, ZMQ_RCVHWM, queue_max / 2);
    }
    return socket;
}

int socket_fd(void *socket)
{
    int fd = -1;
    size_t size = sizeof fd;
    zmq_getsockopt(socket, ZMQ_FD, &fd, &size);
    return fd;
}

void actor_bind(actor_t *actor)
{
    autofree char *endpoint = xasprintf("inproc://actor/%s", actor->name);
    int result = zmq_bind(actor->socket, endpoint);
    assert(result == 0);
}

void actor_connect(actor_t *actor, const char *to)
{
    autofree char *endpoint = xasprintf("inproc://actor/%s", to);
    if (zhashx_insert(actor->peers, to, actor) == 0)
        zmq_connect(actor->socket, endpoint);
}

bool actor_send(actor_t *actor, const route_t *route, const msg_t *msg)
{
    if (actor->as_worker)
        actor_connect(actor, route->to);
    // The copy goes first, so that the monitor has a question by the time it has the answer.
    if (actor->tapped)
        tap_copy(actor, route, msg);
    autobuf buf_t bytes = {0};
    msg_encode(&route->header, msg, &bytes);
    bool sent =
        zmq_send(actor->socket, route->to, strlen(route->to), ZMQ_SNDMORE | ZMQ_DONTWAIT) >= 0 &&
        zmq_send(actor->socket, buf_data(&bytes), buf_len(&bytes), ZMQ_DONTWAIT) >= 0;
    int cause = errno;
    if (!sent)
        msg_close_fds(msg);
    // A send can swallow the edge that announces incoming messages.
    if (!actor->draining)
        ev_feed_event(actor->loop, &actor->readable, EV_READ);
    errno = cause;
    return sent;
}

void actor_tell(actor_t *actor, const char *to, const msg_t *msg)
{
    const route_t route = {to, {KIND_EVENT, 0, actor_trace(actor)}, msg->type, 0};
    if (!actor_send(actor, &route, msg))
        log_line(errno == EAGAIN ? LOG_LEVEL_WARN : LOG_LEVEL_DEBUG, "dropped %s for %s: %s",
                 msg_name(msg->type), to, errno == EAGAIN ? "its queue is full" : "it has ended");
}

static void deliver(actor_t *actor, request_t *request, msg_t *msg)
{
    if (msg->type == MSG_ping) {
        request_reply(request, MSG(ok));
    } else if (msg->type == MSG_metrics_get) {
        measure_answer(actor, request);
    } else if (msg->type == MSG_tap) {
        tap_switch(actor, MSG_AS(tap, msg)->on);
        worker_tell_all(actor, msg);
    } else if (actor->stopping) {
        request_fail(request, ERR_SHUTTING_DOWN, "the server is shutting down");
    } else if (!actor->state || !actor->class->handle ||
               !actor->class->handle(actor->state, request, msg)) {
        log_error("unexpected message %s", msg_name(msg->type));
        request_fail(request, ERR_BACKEND_ERROR, "%s does not take %s", actor->name,
                     msg_name(msg->type));
    }
}

static void dispatch(actor_t *actor, const char *from, const msg_header_t *header, msg_t **msg)
{
    if (worker_receive(actor, from, header, *msg))
        return;
    switch (header->kind) {
    case KIND_EVENT:
        deliver(actor, NULL, *msg);
        break;
    case KIND_REQUEST: {
        request_t *request = request_open(actor, from, header, msg);
        if (request)
            deliver(actor, request, request_message(request));
        break;
    }
    case KIND_PROGRESS:
    case KIND_REPLY:
        ask_receive(actor, header, *msg);
        break;
    case KIND_CANCEL:
        request_receive_cancel(actor, from, header->id);
        break;
    }
}

static bool receive_one(actor_t *actor)
{
    char from[256];
    int length = zmq_recv(actor->socket, from, sizeof from - 1, ZMQ_DONTWAIT);
    if (length < 0) {
        actor->run = 0;
        return errno == EINTR;
    }
    actor->received++;
    if (++actor->run > actor->run_peak)
        actor->run_peak = actor->run;
    from[length] = '\0';
    zmq_msg_t frame;
    zmq_msg_init(&frame);
    zmq_msg_recv(&frame, actor->socket, ZMQ_DONTWAIT);
    msg_header_t header;
    automsg msg_t *msg = msg_decode(zmq_msg_data(&frame), zmq_msg_size(&frame), &header);
    zmq_msg_close(&frame);
    if (msg) {
        actor->trace = header.trace;
        dispatch(actor, from, &header, &msg);
    } else {
        log_error("dropped a malformed message from %s", from);
    }
    return true;
}

void actor_drain(actor_t *actor)
{
    assert(!actor->draining);
    actor->draining = true;
    int taken = 0;
    while (taken < BATCH && receive_one(actor))
        taken++;
    actor->draining = false;
    actor->trace = 0;
    request_free_answered(actor);
    if (taken == BATCH)
        ev_idle_start(actor->loop, &actor->backlog);
    else
        ev_idle_stop(actor->loop, &actor->backlog);
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    actor_drain(watcher->data);
}

static void on_backlog(UNUSED struct ev_loop *loop, ev_idle *watcher, UNUSED int events)
{
    actor_drain(watcher->data);
}

actor_t *actor_new(const char *name, const server_config_t *config, bool worker, err_t *err)
{
    void *socket = socket_new(ZMQ_ROUTER, QUEUE_MAX);
    if (!socket) {
        err_errno(err, "cannot make a mailbox for %s", name);
        return NULL;
    }
    set_option(socket, ZMQ_ROUTER_MANDATORY, 1);
    zmq_setsockopt(socket, ZMQ_ROUTING_ID, name, strlen(name));

    actor_t *actor = xcalloc(1, sizeof *actor);
    *actor = (actor_t){
        .name = xstrdup(name),
        .config = config,
        // A worker watches few descriptors, and poll(2) costs none of its own.
        .loop = ev_loop_new(EVFLAG_NOENV | (worker ? EVBACKEND_POLL : EVFLAG_AUTO)),
        .socket = socket,
        .peers = zhashx_new(),
        .asks = zhashx_new(),
        .requests = zhashx_new(),
        .workers = zhashx_new(),
    };
    assert(actor->loop);
    os_random(&actor->last_trace, sizeof actor->last_trace);
    ev_io_init(&actor->readable, on_readable, socket_fd(socket), EV_READ);
    ev_idle_init(&actor->backlog, on_backlog);
    // An idle watcher runs only when nothing of its priority or higher is pending.
    ev_set_priority(&actor->backlog, EV_MAXPRI);
    actor->readable.data = actor->backlog.data = actor;
    ev_io_start(actor->loop, &actor->readable);
    ev_feed_event(actor->loop, &actor->readable, EV_READ);
    return actor;
}

void actor_destroy(actor_t **slot)
{
    actor_t *actor = *slot;
    if (!actor)
        return;
    request_free_answered(actor);
    ev_loop_destroy(actor->loop);
    // Closing alone frees the name some time later, too late for a successor.
    autofree char *endpoint = xasprintf("inproc://actor/%s", actor->name);
    zmq_unbind(actor->socket, endpoint);
    zmq_close(actor->socket);
    tap_switch(actor, false);
    zhashx_destroy(&actor->peers);
    zhashx_destroy(&actor->asks);
    zhashx_destroy(&actor->requests);
    zhashx_destroy(&actor->workers);
    free(actor->name);
    free_at(slot);
}
