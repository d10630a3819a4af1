#include "extensions/proxy/host/routes.h"

#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/queue.h>

#include "base/clock.h"
#include "base/log.h"
#include "extensions/proxy/host/hostname.h"

enum {
    REFUSALS_MAX = 16, // kept for one shed
    LOG_GAP_MS = 1000, // between one shed's lines
};

typedef struct {
    char *hostname;
    int port, target_port;
    bool https;
} route_t;

typedef struct holder {
    TAILQ_ENTRY(holder) others;
    char *shed;
    route_t routes[ROUTES_PER_SHED];
    size_t count;
    strv_t refusals;
    bool should_repeat; // a name that it wants may come free
    int64_t heard_ms, quiet_until_ms;
    json_t *logged; // the list that the log last spoke of
} holder_t;

struct routes {
    const proxy_config_t *config;
    pthread_mutex_t lock;
    TAILQ_HEAD(, holder) holders;
};

bool port_is_private(int port)
{
    return port == 498 || port == 499;
}

static void clear(holder_t *holder)
{
    while (holder->count > 0)
        free(holder->routes[--holder->count].hostname);
    strv_free(&holder->refusals);
    holder->should_repeat = false;
}

static void drop(routes_t *self, holder_t *holder)
{
    TAILQ_REMOVE(&self->holders, holder, others);
    clear(holder);
    json_decref(holder->logged);
    free(holder->shed);
    free(holder);
}

// Nobody sees what has expired, since taking the lock removes it.
static void lock(routes_t *self, int64_t now_ms)
{
    pthread_mutex_lock(&self->lock);
    for (holder_t *each = TAILQ_FIRST(&self->holders), *next; each; each = next) {
        next = TAILQ_NEXT(each, others);
        if (now_ms - each->heard_ms < self->config->remove_after_ms)
            continue;
        if (each->count > 0)
            log_warn("shed '%s' has fallen silent; its routes are removed", each->shed);
        drop(self, each);
    }
}

static holder_t *find_holder(routes_t *self, const char *shed)
{
    holder_t *each = TAILQ_FIRST(&self->holders);
    while (each && !str_equal(each->shed, shed))
        each = TAILQ_NEXT(each, others);
    return each;
}

static const route_t *find_route(routes_t *self, const char *hostname, holder_t **holder)
{
    for (*holder = TAILQ_FIRST(&self->holders); *holder; *holder = TAILQ_NEXT(*holder, others))
        for (size_t i = 0; i < (*holder)->count; i++)
            if (strcmp((*holder)->routes[i].hostname, hostname) == 0)
                return &(*holder)->routes[i];
    return NULL;
}

static bool is_healthy(const routes_t *self, const holder_t *holder, int64_t now_ms)
{
    return now_ms - holder->heard_ms < self->config->unhealthy_after_ms;
}

static bool check_name(const routes_t *self, const char *shed, const char *name, err_t *err)
{
    if (!hostname_valid(name) || !strchr(name, '.'))
        return err_set(err, "it is not a host name like app.example.test");
    if (hostname_within(name, "localhost"))
        return (hostname_of_shed(name, shed) && !hostname_begins_with_port(name)) ||
               err_set(err, "below localhost, this shed may have only names like app.%s.localhost",
                       shed);
    const strv_t *domains = &self->config->domains;
    for (size_t i = 0; i < domains->count; i++)
        if (hostname_within(name, domains->items[i]))
            return true;
    return domains->count == 0 || err_set(err, "it is outside the host's `domains`");
}

static bool read_ports(const json_t *from, route_t *route, err_t *err)
{
    int64_t port = json_get_int(from, "port"), target = json_get_int(from, "target_port");
    const char *protocol = json_get_string(from, "protocol");
    if (port < 1 || port > UINT16_MAX || target < 1 || target > UINT16_MAX)
        return err_set(err, "its port and target_port must be from 1 to 65535");
    route->port = (int)port;
    route->target_port = (int)target;
    route->https = str_equal(protocol, "https");
    if (!route->https && !str_equal(protocol, "http"))
        return err_set(err, "its protocol must be http or https");
    return !port_is_private(route->target_port) ||
           err_set(err, "port %d is for the shed's own use", route->target_port);
}

static bool check_room(routes_t *self, holder_t *holder, const route_t *route, err_t *err)
{
    holder_t *owner;
    const route_t *taken = find_route(self, route->hostname, &owner);
    if (taken && owner != holder) {
        holder->should_repeat = true;
        return err_set(err, "another shed has it");
    }
    if (taken && taken->target_port != route->target_port)
        return err_set(err, "it already leads to port %d", taken->target_port);
    return holder->count < ROUTES_PER_SHED ||
           err_set(err, "a shed may have %d routes", ROUTES_PER_SHED);
}

static void claim(routes_t *self, holder_t *holder, const json_t *from)
{
    const char *name = json_get_string(from, "hostname");
    route_t route = {.hostname = xstrdup(name ? name : "")};
    hostname_fold(route.hostname);
    err_t err;
    if (check_name(self, holder->shed, route.hostname, &err) && read_ports(from, &route, &err) &&
        check_room(self, holder, &route, &err)) {
        holder->routes[holder->count++] = route;
        return;
    }
    if (holder->refusals.count < REFUSALS_MAX)
        strv_addf(&holder->refusals, "'%.253s' is refused: %s", route.hostname, err.text);
    free(route.hostname);
}

static void log_change(holder_t *holder, int64_t now_ms)
{
    autojson json_t *summary = json_array();
    for (size_t i = 0; i < holder->count; i++)
        json_array_append_new(summary, json_string(holder->routes[i].hostname));
    json_array_append_new(summary, json_integer((json_int_t)holder->refusals.count));
    if (json_equal(summary, holder->logged) || now_ms < holder->quiet_until_ms)
        return;
    log_info("routes of shed '%s': %zu", holder->shed, holder->count);
    for (size_t i = 0; i < holder->refusals.count; i++)
        log_warn("shed '%s': %s", holder->shed, holder->refusals.items[i]);
    json_decref(holder->logged);
    holder->logged = json_incref(summary);
    holder->quiet_until_ms = now_ms + LOG_GAP_MS;
}

static void replace(routes_t *self, const char *shed, const json_t *list, int64_t now_ms)
{
    holder_t *holder = find_holder(self, shed);
    if (!holder && json_array_size(list) == 0)
        return;
    if (!holder) {
        holder = xcalloc(1, sizeof *holder);
        holder->shed = xstrdup(shed);
        TAILQ_INSERT_TAIL(&self->holders, holder, others);
    }
    clear(holder);
    holder->heard_ms = now_ms;
    // One past the limit is enough to be refused, and the lock is not held for a huge list.
    for (size_t i = 0; i < json_array_size(list) && i <= ROUTES_PER_SHED; i++)
        claim(self, holder, json_array_get(list, i));
    log_change(holder, now_ms);
}

bool routes_apply(routes_t *self, const char *shed, const json_t *payload, int64_t now_ms,
                  err_t *err)
{
    const char *action = json_get_string(payload, "action");
    const json_t *list = json_object_get(payload, "routes");
    bool registers = str_equal(action, "register"), health = str_equal(action, "health");
    if (!name_check_shed(shed, err))
        return false;
    if (!registers && !health && !str_equal(action, "deregister"))
        return err_set(err, "the action must be register, deregister or health");
    if (registers && !json_is_array(list) && !json_is_null(list))
        return err_set(err, "a register needs a list of routes");
    lock(self, now_ms);
    holder_t *holder = find_holder(self, shed);
    if (!health)
        replace(self, shed, registers ? list : NULL, now_ms);
    else if (holder)
        holder->heard_ms = now_ms;
    pthread_mutex_unlock(&self->lock);
    return true;
}

void routes_forget(routes_t *self, const char *shed, int64_t now_ms)
{
    lock(self, now_ms);
    replace(self, shed, NULL, now_ms);
    pthread_mutex_unlock(&self->lock);
}

json_t *routes_pong(routes_t *self, const char *shed, int64_t now_ms)
{
    lock(self, now_ms);
    const holder_t *holder = find_holder(self, shed);
    bool registered =
        holder && holder->count + holder->refusals.count > 0 && !holder->should_repeat;
    autofree char *refused = holder ? strv_join(&holder->refusals, "; ") : NULL;
    pthread_mutex_unlock(&self->lock);
    json_t *pong = json_pack("{s:s,s:b}", "status", "ok", "registered", registered);
    json_put_string(pong, "refused", refused);
    return pong;
}

route_state_t routes_find(routes_t *self, const char *hostname, int64_t now_ms, target_t *target)
{
    lock(self, now_ms);
    holder_t *holder;
    const route_t *route = find_route(self, hostname, &holder);
    route_state_t state = ROUTE_MISSING;
    if (route) {
        snprintf(target->shed, sizeof target->shed, "%s", holder->shed);
        target->port = route->target_port;
        state = is_healthy(self, holder, now_ms) ? ROUTE_HEALTHY : ROUTE_UNHEALTHY;
    }
    pthread_mutex_unlock(&self->lock);
    return state;
}

json_t *routes_describe(routes_t *self, int64_t now_ms)
{
    json_t *routes = json_array(), *refused = json_array();
    lock(self, now_ms);
    for (holder_t *each = TAILQ_FIRST(&self->holders); each; each = TAILQ_NEXT(each, others)) {
        for (const route_t *route = each->routes; route < each->routes + each->count; route++)
            json_array_append_new(
                routes, json_pack("{s:s,s:i,s:s,s:s,s:i,s:b}", "hostname", route->hostname, "port",
                                  route->port, "protocol", route->https ? "https" : "http", "shed",
                                  each->shed, "target_port", route->target_port, "healthy",
                                  is_healthy(self, each, now_ms)));
        for (size_t i = 0; i < each->refusals.count; i++) {
            json_t *refusal = json_pack("{s:s}", "shed", each->shed);
            json_put_string(refusal, "reason", each->refusals.items[i]);
            json_array_append_new(refused, refusal);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return json_pack("{s:o,s:o}", "routes", routes, "refused", refused);
}

routes_t *routes_new(const proxy_config_t *config)
{
    routes_t *self = xcalloc(1, sizeof *self);
    self->config = config;
    pthread_mutex_init(&self->lock, NULL);
    TAILQ_INIT(&self->holders);
    return self;
}

void routes_destroy(routes_t **routes)
{
    routes_t *self = *routes;
    if (!self)
        return;
    while (!TAILQ_EMPTY(&self->holders))
        drop(self, TAILQ_FIRST(&self->holders));
    pthread_mutex_destroy(&self->lock);
    free_at(routes);
}
