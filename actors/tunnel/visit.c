#include "actors/tunnel/visit.h"

#include "base/json.h"
#include "proto/proxy.h"

#define DIAL_TIMEOUT_MS (40 * SECOND_MS) // the edge gives up first, with a better message
#define FIRST_LIST_S 30.0
#define READ_GAP_S 0.1 // so that no guest can keep the server busy with lists

enum {
    PORTS_LISTED_MAX = 4096 // each is an object to build, here and in the API
};

struct visits {
    actor_t *actor;
    zlistx_t *list;
};

typedef struct {
    visits_t *visits;
    void *place; // in the list
    request_t *request;
    const char *name;
    int port; // 0 to read the ports
    bool watch;
    ask_t *ask;

    int fd;
    buf_t in;
    ev_io readable;
    ev_timer gap, deadline;
} visit_t;

static void end(visit_t *self)
{
    struct ev_loop *loop = actor_loop(self->visits->actor);
    ask_cancel(&self->ask);
    ev_io_stop(loop, &self->readable);
    ev_timer_stop(loop, &self->gap);
    ev_timer_stop(loop, &self->deadline);
    fd_close(&self->fd);
    buf_free(&self->in);
    zlistx_delete(self->visits->list, self->place);
    free(self);
}

static void fail(visit_t *self, const err_t *err)
{
    request_error(self->request, err);
    end(self);
}

static void fail_listing(visit_t *self, const char *why)
{
    request_fail(self->request, ERR_CONNECT_FAILED, "cannot list the ports of shed '%s': %s",
                 self->name, why);
    end(self);
}

// The last whole line, or NULL.
static char *take_newest_line(buf_t *in)
{
    const char *start = buf_data(in), *last = memrchr(start, '\n', buf_len(in));
    const char *before = last ? memrchr(start, '\n', (size_t)(last - start)) : NULL;
    if (before)
        buf_consume(in, (size_t)(before + 1 - start));
    return buf_take_line(in);
}

static void report(visit_t *self, const port_set_t *set)
{
    autojson json_t *ports = json_array();
    for (int port = 0; (port = port_set_next(set, port));) {
        if (json_array_size(ports) == PORTS_LISTED_MAX) {
            autofree char *why = xasprintf("it has more than the limit of %d", PORTS_LISTED_MAX);
            fail_listing(self, why);
            return;
        }
        json_array_append_new(ports, json_pack("{s:i}", "port", port));
    }
    if (self->watch) {
        request_progress(self->request, MSG(ports_listing, .ports = ports));
        ev_timer_stop(actor_loop(self->visits->actor), &self->deadline);
    } else {
        request_reply(self->request, MSG(ports_listing, .ports = ports));
        end(self);
    }
}

static void on_readable(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    visit_t *self = watcher->data;
    ssize_t count = buf_read(&self->in, self->fd, 64 * KIB);
    if (io_would_block(count))
        return;
    ev_io_stop(loop, watcher);
    ev_timer_again(loop, &self->gap);
    autofree char *line = take_newest_line(&self->in);
    if (buf_len(&self->in) == 0)
        buf_free(&self->in);
    port_set_t ports;
    if (count <= 0)
        fail_listing(self, "the connection to its agent has ended");
    else if (line && proxy_ports_parse(line, &ports))
        report(self, &ports);
    else if (line || buf_len(&self->in) > PROXY_PORTS_LINE_MAX)
        fail_listing(self, "its agent gave an answer that makes no sense");
}

static void on_gap_over(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    visit_t *self = timer->data;
    ev_timer_stop(loop, timer);
    ev_io_start(loop, &self->readable);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    fail_listing(timer->data, "its agent did not answer");
}

static void on_stream(void *context, msg_t *reply, const err_t *err)
{
    visit_t *self = context;
    self->ask = NULL;
    if (!reply) {
        fail(self, err);
        return;
    }
    self->fd = fd_take(&MSG_AS(guest_stream, reply)->fd);
    if (self->port) {
        request_reply(self->request, MSG(guest_stream, .fd = fd_take(&self->fd)));
        end(self);
        return;
    }
    ev_io_set(&self->readable, self->fd, EV_READ);
    ev_io_start(actor_loop(self->visits->actor), &self->readable);
    ev_timer_start(actor_loop(self->visits->actor), &self->deadline);
}

static void on_shed(void *context, msg_t *reply, const err_t *err)
{
    visit_t *self = context;
    self->ask = NULL;
    if (!reply) {
        fail(self, err);
        return;
    }
    const char *status = json_get_string(MSG_AS(shed_info, reply)->shed, "status");
    if (!str_equal(status, "running")) {
        request_fail(self->request, ERR_SHED_NOT_RUNNING, "shed '%s' is not running (status: %s)",
                     self->name, status);
        end(self);
        return;
    }
    autofree char *command = self->port ? xasprintf(PROXY_CONNECT " %d", self->port)
                                        : xstrdup(self->watch ? PROXY_WATCH_PORTS : PROXY_PORTS);
    self->ask = actor_ask(self->visits->actor, ACTOR_EDGE,
                          MSG(guest_proxy, .name = self->name, .command = command), DIAL_TIMEOUT_MS,
                          on_stream, self);
}

static void on_cancelled(void *self)
{
    fail(self, &(err_t){ERR_CANCELLED, "cancelled"});
}

static visit_t *start(visits_t *visits, request_t *request, const char *name)
{
    visit_t *self = xcalloc(1, sizeof *self);
    *self = (visit_t){.visits = visits, .request = request, .name = name, .fd = -1};
    self->place = zlistx_add_end(visits->list, self);
    ev_init(&self->readable, on_readable);
    ev_timer_init(&self->gap, on_gap_over, 0, READ_GAP_S);
    ev_timer_init(&self->deadline, on_deadline, FIRST_LIST_S, 0);
    self->readable.data = self->gap.data = self->deadline.data = self;
    request_on_cancel(request, on_cancelled, self);
    self->ask = actor_ask(visits->actor, ACTOR_SHEDS, MSG(shed_get, .name = name), TIMEOUT_QUICK_MS,
                          on_shed, self);
    return self;
}

void visit_dial(visits_t *visits, request_t *request, const msg_tunnel_dial_t *dial)
{
    start(visits, request, dial->name)->port = (int)dial->port;
}

void visit_ports(visits_t *visits, request_t *request, const msg_ports_get_t *get)
{
    start(visits, request, get->name)->watch = get->watch;
}

visits_t *visits_new(actor_t *actor)
{
    visits_t *self = xcalloc(1, sizeof *self);
    *self = (visits_t){actor, zlistx_new()};
    return self;
}

void visits_destroy(visits_t **visits)
{
    for (visit_t *visit; (visit = zlistx_first((*visits)->list));)
        end(visit);
    zlistx_destroy(&(*visits)->list);
    free_at(visits);
}

size_t visits_count(const visits_t *visits)
{
    return zlistx_size(visits->list);
}
