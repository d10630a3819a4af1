// The listening socket and the library's turn in the loop.
#include "actors/api/httpd.h"

#include "actors/api/api.h"
#include "base/log.h"
#include "base/sock.h"
#include "proto/api_limits.h"

enum {
    IDLE_TIMEOUT_S = 120,
    CONNECTION_MEMORY = 64 * 1024, // the request line and headers must fit in it
    ACCEPT_BATCH = 64,
    ACCEPT_PAUSE_MS = 100,
    TURNS_AT_ONCE = 2, // the library prepares an event in one, and sends it in the next
    FAREWELL_TURNS = 8,
};

static void run_library(httpd_t *self)
{
    struct ev_loop *loop = actor_loop(self->actor);
    MHD_UNSIGNED_LONG_LONG wait_ms = 0;
    bool due = true;
    for (int turn = 0; turn < TURNS_AT_ONCE && due && wait_ms == 0; turn++) {
        MHD_run(self->daemon);
        due = MHD_get_timeout(self->daemon, &wait_ms) == MHD_YES;
    }
    ev_timer_stop(loop, &self->timeout);
    if (due) {
        ev_timer_set(&self->timeout, (double)wait_ms / SECOND_MS, 0);
        ev_timer_start(loop, &self->timeout);
    }
}

static void on_ready(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    run_library(watcher->data);
}

static void on_timeout(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    run_library(timer->data);
}

void httpd_wake(httpd_t *self)
{
    ev_feed_event(actor_loop(self->actor), &self->ready, EV_READ);
}

// Past its own limit the library leaves clients waiting, so we turn them away before it.
static void refuse(int fd, const err_t *err)
{
    autojson json_t *body = error_body(err);
    autofree char *text = json_line(body);
    autobuf buf_t response = {0};
    buf_printf(&response,
               "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\n"
               "Content-Length: %zu\r\nConnection: close\r\n\r\n%s",
               strlen(text), text);
    buf_write(&response, fd);
    close(fd);
}

// The library's own TLS cannot half-close, so the tunnel actor ends TLS and relays to a socket
// pair. Returns our end, or -1, and takes `fd`.
static int unwrap(httpd_t *self, int fd)
{
    int pair[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) != 0) {
        close(fd);
        return -1;
    }
    actor_tell(self->actor, ACTOR_TUNNEL,
               MSG(tls_accept, .client = fd, .plain = pair[1], .connection = pair[0]));
    return pair[0];
}

static void admit(httpd_t *self, int fd)
{
    struct sockaddr_storage peer;
    socklen_t size = sizeof peer;
    const peer_t client = peer_of_socket(fd);
    bool secure = actor_config(self->actor)->auth.secure;
    err_t err;
    bool admitted = admission_check(self, &client, &err);
    if (!admitted && !secure) // over TLS, to say why would cost a handshake
        refuse(fd, &err);
    else if (!admitted || getpeername(fd, (struct sockaddr *)&peer, &size) != 0)
        close(fd);
    else if (!secure || (fd = unwrap(self, fd)) >= 0)
        MHD_add_connection(self->daemon, fd, (struct sockaddr *)&peer, size);
}

static void on_connection(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    httpd_t *self = watcher->data;
    int fd = 0;
    for (int i = 0; i < ACCEPT_BATCH && (fd = sock_accept(watcher->fd)) >= 0; i++)
        admit(self, fd);
    if (fd < 0 && (errno == EMFILE || errno == ENFILE)) {
        ev_io_stop(loop, watcher);
        ev_timer_again(loop, &self->accept_pause);
    }
    httpd_wake(self);
}

static void on_pause_over(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    httpd_t *self = timer->data;
    ev_timer_stop(loop, timer);
    ev_io_start(loop, &self->listener);
}

// The library would decode the path before it is split, turning %2F into a separator.
static size_t leave_escaped(UNUSED void *context, UNUSED struct MHD_Connection *connection,
                            char *text)
{
    return strlen(text);
}

static void *create(actor_t *actor, const void *arguments, err_t *err)
{
    const server_config_t *config = actor_config(actor);
    autoclose int listener = sock_listen_tcp(config->http_address, config->api_port, err);
    if (listener < 0) {
        err_set(err, "%s; choose another %s or bind_address in server.yaml", err->text,
                server_config_api_key(config));
        return NULL;
    }
    httpd_t *self = xcalloc(1, sizeof *self);
    // clang-format off
    self->daemon = MHD_start_daemon(
        sockets_flags() | MHD_USE_NO_LISTEN_SOCKET |
            MHD_ALLOW_SUSPEND_RESUME | MHD_ALLOW_UPGRADE,
        0, NULL, NULL, exchange_on_request, self,
        MHD_OPTION_NOTIFY_COMPLETED, exchange_on_completed, self,
        MHD_OPTION_NOTIFY_CONNECTION, admission_on_connection, self,
        MHD_OPTION_URI_LOG_CALLBACK, admission_on_request_line, self,
        MHD_OPTION_UNESCAPE_CALLBACK, leave_escaped, NULL,
        MHD_OPTION_CONNECTION_LIMIT, (unsigned)(2 * HTTP_CONNECTIONS_MAX),
        MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_TIMEOUT_S,
        MHD_OPTION_CONNECTION_MEMORY_LIMIT, (size_t)CONNECTION_MEMORY,
        MHD_OPTION_END);
    // clang-format on
    if (!self->daemon) {
        free(self);
        err_errno(err, "cannot start the HTTP server");
        return NULL;
    }
    self->actor = actor;
    self->default_backend = arguments;
    self->exchanges = zlistx_new();
    self->seats = seats_new(HTTP_CONNECTIONS_MAX, config->auth.secure ? HTTPS_FILES_PER_CONNECTION
                                                                      : HTTP_FILES_PER_CONNECTION);
    self->requests = json_array();
    origin_own_names(&self->names);
    strv_extend(&self->names, strv_view(&config->http_names));
    self->tokens = tokens_new();
    ev_io_init(&self->listener, on_connection, listener, EV_READ);
    fd_take(&listener);
    ev_init(&self->ready, on_ready);
    ev_init(&self->timeout, on_timeout);
    ev_timer_init(&self->accept_pause, on_pause_over, 0, (double)ACCEPT_PAUSE_MS / SECOND_MS);
    self->listener.data = self->ready.data = self->timeout.data = self->accept_pause.data = self;
    ev_io_start(actor_loop(actor), &self->listener);
    sockets_watch(&self->sockets, actor_loop(actor), self->daemon, &self->ready);
    return self;
}

static void measure(void *state, json_t *samples)
{
    const httpd_t *self = state;
    json_array_extend(samples, self->requests);
    metrics_add(samples, METRIC_http_connections, (int64_t)seats_taken(self->seats), NULL);
}

static void stop(void *state)
{
    httpd_t *self = state;
    for (exchange_t *each = zlistx_first(self->exchanges); each;
         each = zlistx_next(self->exchanges))
        subscription_settle(each->subscription);
}

static void destroy(void *state)
{
    httpd_t *self = state;
    close(self->listener.fd);
    // Every ask has failed by now. The library takes a few turns to send those errors.
    for (int turn = 0; turn < FAREWELL_TURNS; turn++)
        MHD_run(self->daemon);
    // The library aborts if it is stopped with a connection suspended.
    for (exchange_t *each = zlistx_first(self->exchanges); each;
         each = zlistx_next(self->exchanges)) {
        each->client_gone = true;
        exchange_resume(each);
    }
    sockets_free(&self->sockets, actor_loop(self->actor));
    MHD_stop_daemon(self->daemon);
    zlistx_destroy(&self->exchanges);
    seats_destroy(&self->seats);
    strv_free(&self->names);
    json_decref(self->requests);
    tokens_destroy(&self->tokens);
    free(self);
}

const actor_class_t api_actor = {
    .create = create, .handle = gate_handle, .measure = measure, .stop = stop, .destroy = destroy};
