#include "extensions/proxy/host/serve.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/http_server.h"
#include "base/log.h"
#include "base/rlimit.h"
#include "base/sock.h"
#include "extensions/proxy/host/bus.h"
#include "extensions/proxy/host/client.h"
#include "extensions/proxy/host/status.h"

#define ACCEPT_RETRY_S 0.1

enum {
    CLIENTS_MAX = 16384,
    FILES_EACH = 5, // its own, a link that takes three under TLS, and a share of the idle ones
};

static const int stop_signals[] = {SIGINT, SIGTERM, SIGHUP};

typedef struct {
    front_t front;
    ev_io listeners[2];
    size_t listener_count;
    ev_timer retry;
    ev_signal signals[ARRAY_LEN(stop_signals)];
    dialer_t *dialer;
    prox_t *prox;
    bus_t *bus;
    http_server_t *status;
    char *server_url, *endpoint, *status_path;
} proxy_t;

static void on_connection(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    proxy_t *self = watcher->data;
    int fd = sock_accept(watcher->fd);
    if (fd >= 0) {
        client_admit(&self->front, fd);
    } else if (!io_would_block(fd) && errno != ECONNABORTED) {
        // The socket stays ready, and the loop would spin.
        ev_io_stop(loop, watcher);
        ev_timer_again(loop, &self->retry);
    }
}

static void on_retry(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    proxy_t *self = timer->data;
    ev_timer_stop(loop, timer);
    for (size_t i = 0; i < self->listener_count; i++)
        ev_io_start(loop, &self->listeners[i]);
}

static bool listen_on(proxy_t *self, const char *address, err_t *err)
{
    int fd = sock_listen_tcp(address, self->front.config->port, err);
    if (fd < 0)
        return false;
    // A quiet stream has no deadline, so this is what finds a client that has vanished.
    setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    ev_io *watcher = &self->listeners[self->listener_count++];
    ev_io_init(watcher, on_connection, fd, EV_READ);
    watcher->data = self;
    ev_io_start(self->front.loop, watcher);
    return true;
}

// Browsers try ::1 first for a name below localhost, so nobody else may have that port there.
static bool open_ports(proxy_t *self, err_t *err)
{
    const char *address = self->front.config->address;
    self->endpoint = sock_endpoint(address ? address : "127.0.0.1", self->front.config->port);
    ev_timer_init(&self->retry, on_retry, 0, ACCEPT_RETRY_S);
    self->retry.data = self;
    if (!address)
        return listen_on(self, "127.0.0.1", err) &&
               (listen_on(self, "::1", err) || errno != EADDRINUSE);
    if (!str_starts(address, "127.") && !str_equal(address, "::1"))
        log_warn("whoever can reach %s can use the registered routes", self->endpoint);
    return listen_on(self, address, err);
}

static void answer_status(void *context, http_call_t *call)
{
    proxy_t *self = context;
    autojson json_t *status = routes_describe(self->front.routes, clock_steady_ms());
    json_object_update_new(status, json_pack("{s:i,s:s,s:s,s:b,s:i,s:o}", "pid", (int)getpid(),
                                             "listen", self->endpoint, "server", self->server_url,
                                             "connected", bus_is_connected(self->bus),
                                             "connections", (int)seats_taken(self->front.seats),
                                             "prox", prox_describe(self->prox)));
    autofree char *text = json_line(status);
    http_call_answer(call, 200, "application/json", text, strlen(text));
}

static void refuse_status(UNUSED void *context, http_call_t *call, UNUSED http_fault_t fault)
{
    http_call_answer(call, 400, NULL, "", 0);
}

static bool open_status(proxy_t *self, err_t *err)
{
    static const http_service_t service = {
        .connections_max = 64, .handle = answer_status, .refuse = refuse_status};
    self->status_path = status_socket_path(self->front.config);
    autofree char *folder = path_parent(self->status_path);
    int fd = dir_make(folder, err) ? sock_listen_unix(self->status_path, err) : -1;
    if (fd >= 0)
        self->status = http_server_new(self->front.loop, fd, &service, self);
    return fd >= 0;
}

static void on_signal(struct ev_loop *loop, UNUSED ev_signal *watcher, UNUSED int events)
{
    ev_break(loop, EVBREAK_ALL);
}

static void prepare_process(proxy_t *self)
{
    rlimit_raise_files();
    umask(0077);
    signal(SIGPIPE, SIG_IGN);
    for (size_t i = 0; i < ARRAY_LEN(stop_signals); i++) {
        struct sigaction usual;
        ev_signal_init(&self->signals[i], on_signal, stop_signals[i]);
        // One that nohup ignores stays ignored.
        if (sigaction(stop_signals[i], NULL, &usual) == 0 && usual.sa_handler != SIG_IGN)
            ev_signal_start(self->front.loop, &self->signals[i]);
    }
}

static bool start(proxy_t *self, const client_server_t *server, err_t *err)
{
    front_t *front = &self->front;
    prepare_process(self);
    self->server_url = client_server_url(server);
    front->routes = routes_new(front->config);
    front->relays = relays_new(front->loop);
    front->seats = seats_new(CLIENTS_MAX, FILES_EACH);
    if (!(self->dialer = dialer_new(front->loop, server, err)))
        return false;
    front->pool = pool_new(front->loop, self->dialer);
    return open_ports(self, err) && open_status(self, err) &&
           (self->prox = prox_new(front->config, front->routes, err)) &&
           (self->bus = bus_new(front->loop, server, front->routes, self->prox, err));
}

static bool stop(proxy_t *self, err_t *err)
{
    front_t *front = &self->front;
    for (size_t i = 0; i < ARRAY_LEN(stop_signals); i++)
        ev_signal_stop(front->loop, &self->signals[i]);
    bool well = bus_destroy(&self->bus, err);
    prox_destroy(&self->prox);
    if (self->status)
        unlink(self->status_path);
    http_server_destroy(&self->status);
    for (size_t i = 0; i < self->listener_count; i++)
        close(self->listeners[i].fd);
    client_drop_all(front);
    relays_destroy(&front->relays);
    dialer_destroy(&self->dialer);
    pool_destroy(&front->pool);
    seats_destroy(&front->seats);
    routes_destroy(&front->routes);
    ev_loop_destroy(front->loop);
    free(self->server_url);
    free(self->endpoint);
    free(self->status_path);
    return well;
}

static bool run(const proxy_config_t *config, const client_server_t *server, err_t *err)
{
    proxy_t self = {.front = {.config = config, .loop = ev_loop_new(EVFLAG_NOENV)}};
    if (!self.front.loop)
        return err_errno(err, "cannot make an event loop");
    bool started = start(&self, server, err);
    if (started) {
        log_info("listening on %s, for the sheds of %s", self.endpoint, self.server_url);
        if (config->localhost_names)
            log_info("http://3000.NAME.localhost:%d is port 3000 of the shed NAME", config->port);
        ev_run(self.front.loop, 0);
    }
    return stop(&self, err) && started;
}

bool proxy_serve(const proxy_config_t *config, err_t *err)
{
    autofree char *path = path_expand(CLIENT_CONFIG_PATH);
    autoconfig client_config_t *known = client_config_load(path, err);
    client_server_t spare = {0};
    const client_server_t *server = known ? proxy_config_server(config, known, &spare, err) : NULL;
    bool served = server && run(config, server, err);
    free(spare.name);
    free(spare.host);
    return served;
}
