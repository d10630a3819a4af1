#include "extensions/proxy/host/prox.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/http.h"
#include "base/log.h"

enum {
    ROUND_MS = 5000,
    GAP_MS = 100,      // between rounds, however fast a guest changes its mind
    CALL_MS = 30000,   // prox may be making a certificate
    FAREWELL_MS = 3000 // for withdrawing everything
};

struct prox {
    const proxy_config_t *config;
    routes_t *routes;
    char *prefix; // of the project_dir of each of our registrations
    pthread_t thread;
    int bell[2];
    atomic_bool stopping;
    int64_t farewell_until_ms; // 0 until the last round
    pthread_mutex_t lock;      // for the next two
    bool connected;
    strv_t problems;
};

char *route_url(const json_t *route)
{
    return xasprintf("%s://%s:%d", json_get_string(route, "protocol"),
                     json_get_string(route, "hostname"), (int)json_get_int(route, "port"));
}

static bool is_cancelled(void *context)
{
    const prox_t *self = context;
    return self->farewell_until_ms ? clock_steady_ms() > self->farewell_until_ms : self->stopping;
}

// The error's code is the outcome.
static json_t *call(prox_t *self, const char *path, const json_t *body, err_t *err)
{
    autofree char *url = xasprintf("http://prox%s", path), *text = body ? json_line(body) : NULL;
    http_request_t request = {.method = body ? "POST" : "GET",
                              .url = url,
                              .unix_socket = self->config->prox_socket,
                              .headers = STRINGS("Content-Type: application/json"),
                              .body = text,
                              .connect_timeout_ms = CALL_MS,
                              .timeout_ms = CALL_MS,
                              .body_limit = 16 * MIB,
                              .cancelled = is_cancelled,
                              .context = self};
    http_response_t response;
    http_exchange(&request, &response, 1);
    autojson json_t *answer =
        json_parse_object(buf_data(&response.body), buf_len(&response.body), err);
    buf_free(&response.body);
    const char *reason = json_get_string(answer, "error");
    if (response.outcome != HTTP_ANSWERED)
        err_code(err, (int)response.outcome, "%s", response.err.text);
    else if (response.status != 200 || !answer)
        err_set(err, "status %d: %.300s", response.status, reason ? reason : "not prox's answer");
    else
        return json_incref(answer);
    return NULL;
}

static const char *own_address(const proxy_config_t *config)
{
    const char *address = config->address;
    if (!address || str_equal(address, "*") || str_equal(address, "0.0.0.0"))
        return "127.0.0.1";
    return str_equal(address, "::") ? "::1" : address;
}

static bool enrol(prox_t *self, const char *project, const json_t *route, const char *version,
                  err_t *err)
{
    const char *name = json_get_string(route, "hostname"), *dot = strchr(name, '.');
    autofree char *service = xstrndup(name, (size_t)(dot - name));
    autofree char *port_key = xasprintf("%s_port", json_get_string(route, "protocol"));
    autojson json_t *body =
        json_pack("{s:s,s:i,s:s,s:s,s:{s:{s:s,s:i}},s:i}", "project_dir", project, "pid",
                  (int)getpid(), "version", version ? version : "", "domain", dot + 1, "services",
                  service, "host", own_address(self->config), "port", self->config->port, port_key,
                  (int)json_get_int(route, "port"));
    autojson json_t *answer = call(self, "/api/v1/register", body, err);
    return answer != NULL;
}

// The routes that prox should have, by their project_dir.
static json_t *list_wanted(prox_t *self)
{
    json_t *wanted = json_object();
    autojson json_t *table = routes_describe(self->routes, clock_steady_ms());
    const json_t *routes = self->farewell_until_ms ? NULL : json_object_get(table, "routes");
    for (size_t i = 0; i < json_array_size(routes); i++) {
        autofree char *url = route_url(json_array_get(routes, i));
        autofree char *project = xasprintf("%s%s", self->prefix, url);
        json_object_set(wanted, project, json_array_get(routes, i));
    }
    return wanted;
}

// Leaves in `wanted` what prox lacks. An earlier run's registration would go with its pid.
static void withdraw_others(prox_t *self, const json_t *present, json_t *wanted)
{
    for (size_t i = 0; i < json_array_size(present) && !is_cancelled(self); i++) {
        const json_t *route = json_array_get(present, i);
        const char *project = json_get_string(route, "project_dir");
        if (!project || !str_starts(project, self->prefix) ||
            (json_get_int(route, "pid") == getpid() && json_object_del(wanted, project) == 0))
            continue;
        autojson json_t *body =
            json_pack("{s:s,s:i}", "project_dir", project, "pid", (int)getpid());
        json_decref(call(self, "/api/v1/deregister", body, &(err_t){0}));
    }
}

// False if prox is not there.
static bool reconcile(prox_t *self, strv_t *problems)
{
    autojson json_t *wanted = list_wanted(self);
    if (!path_exists(self->config->prox_socket))
        return false;
    err_t err;
    autojson json_t *health = call(self, "/health", NULL, &err);
    autojson json_t *present = health ? call(self, "/api/v1/routes", NULL, &err) : NULL;
    if (!present) {
        if (err.code != HTTP_UNREACHABLE)
            strv_addf(problems, "cannot read the routes of prox: %s", err.text);
        return false;
    }
    withdraw_others(self, json_object_get(present, "routes"), wanted);
    const char *project;
    const json_t *route;
    json_object_foreach(wanted, project, route)
    {
        if (!is_cancelled(self) &&
            !enrol(self, project, route, json_get_string(health, "version"), &err))
            strv_addf(problems, "prox refuses %s: %s", project + strlen(self->prefix), err.text);
    }
    return true;
}

static void run_round(prox_t *self)
{
    strv_t problems = {0};
    bool connected = reconcile(self, &problems);
    for (size_t i = 0; i < problems.count && !self->stopping; i++)
        if (!strv_has(&self->problems, problems.items[i]))
            log_warn("%s", problems.items[i]);
    if (connected != self->connected && !self->stopping)
        log_info("prox at %s %s", self->config->prox_socket, connected ? "is up" : "has gone");
    pthread_mutex_lock(&self->lock);
    strv_free(&self->problems);
    self->problems = problems;
    self->connected = connected;
    pthread_mutex_unlock(&self->lock);
}

static void *run(void *context)
{
    prox_t *self = context;
    while (!self->stopping) {
        run_round(self);
        poll(NULL, 0, GAP_MS);
        poll(&(struct pollfd){self->bell[0], POLLIN, 0}, 1, ROUND_MS);
        for (char rings[4096]; recv(self->bell[0], rings, sizeof rings, MSG_DONTWAIT) > 0;)
            continue;
    }
    self->farewell_until_ms = clock_steady_ms() + FAREWELL_MS;
    run_round(self);
    return NULL;
}

void prox_nudge(prox_t *self)
{
    send(self->bell[1], "", 1, MSG_DONTWAIT);
}

json_t *prox_describe(prox_t *self)
{
    json_t *problems = json_array();
    pthread_mutex_lock(&self->lock);
    for (size_t i = 0; i < self->problems.count; i++)
        json_array_append_new(problems, json_string(self->problems.items[i]));
    bool connected = self->connected;
    pthread_mutex_unlock(&self->lock);
    return json_pack("{s:b,s:o}", "connected", connected, "problems", problems);
}

static void discard(prox_t **prox)
{
    prox_t *self = *prox;
    fd_close(&self->bell[0]);
    fd_close(&self->bell[1]);
    pthread_mutex_destroy(&self->lock);
    strv_free(&self->problems);
    free(self->prefix);
    free_at(prox);
}

prox_t *prox_new(const proxy_config_t *config, routes_t *routes, err_t *err)
{
    prox_t *self = xcalloc(1, sizeof *self);
    *self = (prox_t){.config = config,
                     .routes = routes,
                     .prefix = xasprintf("shed-ext-proxy:%d:", config->port),
                     .bell = {-1, -1}};
    pthread_mutex_init(&self->lock, NULL);
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, self->bell) != 0 ||
        pthread_create(&self->thread, NULL, run, self) != 0) {
        err_set(err, "cannot start watching for prox: out of threads or descriptors");
        discard(&self);
    }
    return self;
}

void prox_destroy(prox_t **prox)
{
    prox_t *self = *prox;
    if (!self)
        return;
    self->stopping = true;
    prox_nudge(self);
    pthread_join(self->thread, NULL);
    discard(prox);
}
