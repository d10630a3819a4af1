#include "extensions/proxy/host/bus.h"

#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "extensions/sdk/entry.h"
#include "extensions/sdk/host.h"
#include "proto/bundled.h"

enum {
    LOG_GAP_MS = 10000
};

struct bus {
    struct ev_loop *loop;
    ev_async ended;
    routes_t *routes;
    prox_t *prox;
    shed_host_t *host;
    shed_listener_t *listener;
    char *listing_url;
    pthread_t thread;
    // The thread's, until it is joined.
    shed_error_t *error;
    shed_listener_state_t state;
    bool asked, enabled; // on this connection, since the server may have restarted
    int64_t quiet_until_ms;
};

// Any process in a shed can publish, and a route has the host's prox open a port. The Go shed's
// server does not tell what it has enabled.
static bool check_enabled(bus_t *self, err_t *err)
{
    if (!self->asked) {
        http_response_t response;
        host_exchange(self->host, (http_request_t){.method = "GET", .url = self->listing_url},
                      &response);
        autobuf buf_t text = response.body;
        autojson json_t *body = json_parse_object(buf_data(&text), buf_len(&text), err);
        if (response.status != 200 || !body)
            return err_set(err, "the server does not say whether the proxy is enabled");
        const json_t *list = json_object_get(body, "extensions");
        self->asked = true;
        self->enabled = !list;
        for (size_t i = 0; i < json_array_size(list); i++)
            self->enabled |= str_equal(json_string_value(json_array_get(list, i)), NAMESPACE_PROXY);
    }
    return self->enabled || err_set(err, "proxy is not in the server's extensions.enabled");
}

static json_t *apply(bus_t *self, const char *shed, const char *text, int64_t now_ms)
{
    err_t err;
    bool enabled = check_enabled(self, &err);
    autojson json_t *payload = enabled ? json_loads(text, 0, NULL) : NULL;
    if (enabled && routes_apply(self->routes, shed, payload, now_ms, &err)) {
        prox_nudge(self->prox);
        return routes_pong(self->routes, shed, now_ms);
    }
    if (now_ms >= self->quiet_until_ms) {
        log_warn("shed '%s' sent a payload that is ignored: %s", shed, err.text);
        self->quiet_until_ms = now_ms + LOG_GAP_MS;
    }
    return json_pack("{s:s,s:s}", "error", err.text, "code",
                     enabled ? "INVALID_PAYLOAD" : CODE_NOT_ENABLED);
}

static void on_message(void *context, const shed_envelope_t *message)
{
    bus_t *self = context;
    const char *shed = shed_envelope_shed_name(message);
    autojson json_t *answer =
        shed_envelope_is_ping(message)
            ? routes_pong(self->routes, shed, clock_steady_ms())
            : apply(self, shed, shed_envelope_payload(message), clock_steady_ms());
    if (answer && shed_envelope_is_request(message)) {
        autofree char *text = json_line(answer);
        shed_host_respond(self->host, message, text, NULL);
    }
}

static void on_state(void *context, shed_listener_state_t state, const shed_error_t *problem)
{
    bus_t *self = context;
    if (state != self->state && state == SHED_LISTENER_CONNECTED)
        log_info("connected to the server's bus");
    else if (state != self->state && state == SHED_LISTENER_RECONNECTING && problem)
        log_warn("%s; trying again", shed_error_message(problem));
    self->asked &= state == self->state;
    self->state = state;
}

static void *run(void *context)
{
    bus_t *self = context;
    shed_listener_run(self->listener, on_message, self, &self->error);
    ev_async_send(self->loop, &self->ended);
    return NULL;
}

static void on_ended(struct ev_loop *loop, UNUSED ev_async *watcher, UNUSED int events)
{
    ev_break(loop, EVBREAK_ALL);
}

static bool open_listener(bus_t *self, const client_server_t *server)
{
    autofree char *url = client_server_url(server);
    self->listing_url = xasprintf("%s/api/plugins/listeners", url);
    return (self->host = host_from_entry(server, &self->error)) &&
           (self->listener = shed_listener_new(self->host, NAMESPACE_PROXY, &self->error));
}

static bool discard(bus_t **bus, err_t *err)
{
    bus_t *self = *bus;
    bool well = !self->error;
    if (!well)
        err_set(err, "cannot listen to the server's bus: %s%s", shed_error_message(self->error),
                shed_error_status(self->error) == 409
                    ? "; is another shed-ext-proxy-host running for this server?"
                    : "");
    ev_async_stop(self->loop, &self->ended);
    shed_error_free(self->error);
    shed_listener_free(self->listener);
    shed_host_free(self->host);
    free(self->listing_url);
    free_at(bus);
    return well;
}

bus_t *bus_new(struct ev_loop *loop, const client_server_t *server, routes_t *routes, prox_t *prox,
               err_t *err)
{
    bus_t *self = xcalloc(1, sizeof *self);
    *self = (bus_t){.loop = loop, .routes = routes, .prox = prox};
    ev_async_init(&self->ended, on_ended);
    ev_async_start(loop, &self->ended);
    if (open_listener(self, server)) {
        shed_listener_set_state_handler(self->listener, on_state, self);
        if (pthread_create(&self->thread, NULL, run, self) == 0)
            return self;
        err_set(err, "cannot listen to the server's bus: out of threads");
    }
    discard(&self, err);
    return NULL;
}

bool bus_destroy(bus_t **bus, err_t *err)
{
    if (!*bus)
        return true;
    shed_listener_stop((*bus)->listener);
    pthread_join((*bus)->thread, NULL);
    return discard(bus, err);
}

bool bus_is_connected(const bus_t *self)
{
    return shed_listener_state(self->listener) == SHED_LISTENER_CONNECTED;
}
