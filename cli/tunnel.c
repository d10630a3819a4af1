// The shed's status is asked for at each tick, which every server can answer and which costs the
// guest nothing. A watch of its ports that has ended is opened again once the shed is seen to run.
#include "cli/tunnel.h"

#include <netinet/in.h>
#include <unistd.h>

#include "base/rlimit.h"
#include "cli/forwards.h"
#include "proto/errors.h"
#include "proto/proxy.h"
#include "proto/sse.h"

#define TICK_S 2.0
#define WATCH_SILENCE_S 90.0 // the server sends a comment every 25 s

enum {
    AUTOMATIC_MAX = 256
};

typedef struct {
    const tunnel_spec_t *spec;
    struct ev_loop *loop;
    dialer_t *dialer;
    forwards_t *forwards;
    ev_timer tick;
    bool asking, server_lost, failed;
    err_t *err;

    mappings_t automatic;
    bool watching, crowded;
    int events_fd;
    ev_io events;
    ev_timer silence;
    sse_parser_t parser;
    char *watch_trouble;
} tunnel_t;

PRINTF_LIKE(3, 4) static void tell(const tunnel_t *self, bool warning, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    self->spec->on_news(self->spec->context, warning, text);
}

static bool leads_to(const mappings_t *mappings, int remote)
{
    for (size_t i = 0; i < mappings->count; i++)
        if (mappings->items[i].remote == remote)
            return true;
    return false;
}

// A guest must not get to stand in for a system service, or for its server during a restart.
static bool is_reserved(const tunnel_t *self, int port)
{
    const client_server_t *server = self->spec->server;
    return port < IPPORT_RESERVED || port == client_server_api_port(server) ||
           port == server->ssh_port;
}

static void add_automatic(tunnel_t *self, int port)
{
    mapping_t same = {port, port}, other = {0, port};
    err_t why, err;
    err_set(&why, "local port %d is reserved", port);
    if (!is_reserved(self, port) && forwards_add(self->forwards, &same, &why)) {
        mappings_put(&self->automatic, same);
        tell(self, false, "Forwarding 127.0.0.1:%d to port %d", port, port);
    } else if (forwards_add(self->forwards, &other, &err)) {
        mappings_put(&self->automatic, other);
        tell(self, false, "Forwarding 127.0.0.1:%d to port %d (%s)", other.local, port, why.text);
    } else {
        tell(self, true, "cannot forward port %d: %s", port, err.text);
    }
}

static void drop_closed(tunnel_t *self, const port_set_t *listening)
{
    size_t kept = 0;
    for (size_t i = 0; i < self->automatic.count; i++) {
        mapping_t mapping = self->automatic.items[i];
        if (port_set_has(listening, mapping.remote)) {
            self->automatic.items[kept++] = mapping;
        } else {
            forwards_remove(self->forwards, mapping.local);
            tell(self, false, "No longer forwarding port %d", mapping.remote);
        }
    }
    self->automatic.count = kept;
}

static void add_opened(tunnel_t *self, const port_set_t *listening)
{
    bool crowded = false;
    for (int port = 0; !crowded && (port = port_set_next(listening, port));) {
        if (leads_to(&self->spec->mappings, port) || leads_to(&self->automatic, port))
            continue;
        crowded = self->automatic.count == AUTOMATIC_MAX;
        if (!crowded)
            add_automatic(self, port);
    }
    if (crowded && !self->crowded)
        tell(self, true, "--auto is at its limit of %d ports; name others with -t", AUTOMATIC_MAX);
    self->crowded = crowded;
}

static void follow(tunnel_t *self, const sse_event_t *event)
{
    autojson json_t *data = json_parse_object(event->data, event->length, &(err_t){0});
    const json_t *ports = json_object_get(data, "ports");
    if (!json_is_array(ports))
        return;
    port_set_t listening = {0};
    for (size_t i = 0; i < json_array_size(ports); i++) {
        int64_t port = json_get_int(json_array_get(ports, i), "port");
        if (port > 0 && port <= PORT_MAX)
            port_set_add(&listening, (int)port);
    }
    drop_closed(self, &listening);
    add_opened(self, &listening);

    automappings mappings_t all = {0};
    for (size_t i = 0; i < self->spec->mappings.count; i++)
        mappings_put(&all, self->spec->mappings.items[i]);
    for (size_t i = 0; i < self->automatic.count; i++)
        mappings_put(&all, self->automatic.items[i]);
    if (self->spec->on_change)
        self->spec->on_change(self->spec->context, &all);
}

static void end_watch(tunnel_t *self)
{
    ev_io_stop(self->loop, &self->events);
    ev_timer_stop(self->loop, &self->silence);
    fd_close(&self->events_fd);
    sse_parser_free(&self->parser);
    self->watching = false;
}

static void take_events(tunnel_t *self, const char *bytes, size_t length)
{
    ev_timer_again(self->loop, &self->silence);
    sse_feed(&self->parser, bytes, length);
    sse_event_t event;
    sse_result_t result;
    while ((result = sse_next(&self->parser, &event)) == SSE_EVENT)
        if (str_equal(event.name, "ports"))
            follow(self, &event);
    if (result == SSE_TOO_LARGE)
        end_watch(self);
}

static void on_events(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    tunnel_t *self = watcher->data;
    char bytes[16 * KIB];
    ssize_t count = read(self->events_fd, bytes, sizeof bytes);
    if (count > 0)
        take_events(self, bytes, (size_t)count);
    else if (!io_would_block(count))
        end_watch(self);
}

static void on_silence(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    end_watch(timer->data);
}

static void on_watch(void *context, const dial_result_t *result)
{
    tunnel_t *self = context;
    if (result->err) {
        self->watching = false;
        if (result->err->code == ERR_CONNECT_FAILED &&
            !str_equal(self->watch_trouble, result->err->text))
            tell(self, true, "cannot watch the shed's ports: %s", result->err->text);
        str_set(&self->watch_trouble, result->err->text);
        return;
    }
    free_at(&self->watch_trouble);
    self->events_fd = result->fd;
    self->parser = (sse_parser_t){.limit = 2 * MIB};
    ev_io_set(&self->events, result->fd, EV_READ);
    ev_io_start(self->loop, &self->events);
    take_events(self, buf_data(result->early), buf_len(result->early));
}

static void begin_watch(tunnel_t *self)
{
    autofree char *path = xasprintf("sheds/%s/ports", self->spec->shed);
    self->watching = true;
    dialer_get(self->dialer, DIAL_EVENTS, path, on_watch, self);
}

static void on_status(void *context, const dial_result_t *result)
{
    tunnel_t *self = context;
    self->asking = false;
    int code = result->err ? result->err->code : 0;
    const char *status = json_get_string(result->body, "status");
    if (code == ERR_CANCELLED)
        return;
    if (result->err && code == ERR_FORBIDDEN) { // not the server that was pinned
        *self->err = *result->err;
        self->failed = true;
        ev_break(self->loop, EVBREAK_ALL);
        return;
    }
    if (code == ERR_SHED_NOT_FOUND || str_equal(status, "stopped") || str_equal(status, "error")) {
        err_set(self->err, "shed '%s' has %s, so its tunnel has ended", self->spec->shed,
                status ? "stopped" : "been deleted");
        self->failed = true;
        ev_break(self->loop, EVBREAK_ALL);
        return;
    }
    if (result->err && !self->server_lost)
        tell(self, true, "%s; the tunnel waits for it", result->err->text);
    else if (!result->err && self->server_lost)
        tell(self, false, "Server '%s' answers again", self->spec->server->name);
    self->server_lost = result->err;
    if (self->spec->automatic && !self->watching && str_equal(status, "running"))
        begin_watch(self);
}

static void ask_status(tunnel_t *self)
{
    if (self->asking)
        return;
    self->asking = true;
    autofree char *path = xasprintf("sheds/%s", self->spec->shed);
    dialer_get(self->dialer, DIAL_JSON, path, on_status, self);
}

static void on_tick(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    ask_status(timer->data);
}

static void on_trouble(void *context, mapping_t mapping, const err_t *err)
{
    tell(context, true, "a connection to local port %d was dropped: %s", mapping.local, err->text);
    ask_status(context);
}

static void on_signal(struct ev_loop *loop, UNUSED ev_signal *watcher, UNUSED int events)
{
    ev_break(loop, EVBREAK_ALL);
}

static void serve(tunnel_t *self)
{
    ev_timer_init(&self->tick, on_tick, 0, TICK_S);
    ev_timer_init(&self->silence, on_silence, 0, WATCH_SILENCE_S);
    ev_init(&self->events, on_events);
    self->tick.data = self->silence.data = self->events.data = self;
    ev_timer_start(self->loop, &self->tick);
    ev_signal interrupt, terminate;
    ev_signal_init(&interrupt, on_signal, SIGINT);
    ev_signal_init(&terminate, on_signal, SIGTERM);
    ev_signal_start(self->loop, &interrupt);
    ev_signal_start(self->loop, &terminate);
    self->spec->on_ready(self->spec->context);
    ev_run(self->loop, 0);
    ev_signal_stop(self->loop, &interrupt);
    ev_signal_stop(self->loop, &terminate);
    end_watch(self);
}

bool tunnel_run(const tunnel_spec_t *spec, err_t *err)
{
    signal(SIGPIPE, SIG_IGN);
    rlimit_raise_files();
    tunnel_t self = {.spec = spec, .loop = ev_loop_new(EVFLAG_NOENV), .err = err, .events_fd = -1};
    if (!self.loop)
        return err_errno(err, "cannot start the tunnel");
    self.dialer = dialer_new(self.loop, spec->server, err);
    self.forwards = forwards_new(self.loop, self.dialer, spec->shed, on_trouble, &self);
    self.failed = !self.dialer;
    for (size_t i = 0; i < spec->mappings.count && !self.failed; i++)
        self.failed = !forwards_add(self.forwards, &spec->mappings.items[i], err);
    if (!self.failed)
        serve(&self);
    dialer_destroy(&self.dialer);
    forwards_destroy(&self.forwards);
    mappings_free(&self.automatic);
    free(self.watch_trouble);
    ev_loop_destroy(self.loop);
    return !self.failed;
}
