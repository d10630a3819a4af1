// Events are not acknowledged. So while there are routes, each poll also pings the host, whose
// answer tells whether it has them, and every sixth sends them again regardless.
#include "extensions/proxy/guest/watcher.h"

#include <poll.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "base/units.h"
#include "extensions/proxy/guest/prox.h"
#include "extensions/sdk/shed.h"
#include "proto/bundled.h"

enum {
    POLL_MS = 5000,
    POLLS_PER_BEAT = 6,
    PING_WAIT_MS = 2000,
};

typedef struct {
    shed_publisher_t *publisher;
    char *published;          // the routes as last sent; NULL before the first time
    char *trouble, *refusals; // as last logged
} watcher_t;

static void warn_once(char **last, const char *text)
{
    if (text && !str_equal(*last, text))
        log_warn("%s", text);
    str_set(last, text);
}

static bool publish(const watcher_t *self, const char *payload, err_t *err)
{
    shed_error_t *error = NULL;
    bool sent = shed_publisher_event(self->publisher, NAMESPACE_PROXY, payload, &error) ||
                err_set(err, "cannot tell the host: %s", shed_error_message(error));
    shed_error_free(error);
    return sent;
}

static bool host_lacks_routes(watcher_t *self)
{
    shed_envelope_t *response = shed_publisher_request(
        self->publisher, NAMESPACE_PROXY, "{\"operation\":\"ping\"}", PING_WAIT_MS, NULL);
    autojson json_t *pong = response ? json_loads(shed_envelope_payload(response), 0, NULL) : NULL;
    shed_envelope_free(response);
    warn_once(&self->refusals, pong ? json_get_string(pong, "refused")
                                    : "shed-ext-proxy-host does not answer; is it running?");
    return json_is_false(json_object_get(pong, "registered"));
}

static bool report(watcher_t *self, const strv_t *routes, bool beat, err_t *err)
{
    autofree char *list = strv_join(routes, ",");
    bool changed = !str_equal(list, self->published), any = routes->count > 0;
    if (changed || (any && (beat || host_lacks_routes(self)))) {
        autofree char *payload = any ? xasprintf("{\"action\":\"register\",\"routes\":[%s]}", list)
                                     : xstrdup("{\"action\":\"deregister\"}");
        if (!publish(self, payload, err))
            return false;
        str_set(&self->published, list);
    }
    if (changed)
        log_info("routes published: %zu", routes->count);
    autofree char *health = xasprintf("{\"action\":\"health\",\"route_count\":%zu}", routes->count);
    return !any || !beat || publish(self, health, err);
}

static char *socket_path(const args_t *args, err_t *err)
{
    if (args_value(args, "prox-socket"))
        return xstrdup(args_value(args, "prox-socket"));
    account_t user;
    if (!account_load("/etc", GUEST_USER, &user, err))
        return NULL;
    char *path = path_join(user.home, ".prox/proxy.sock");
    account_free(&user);
    return path;
}

static bool serve(const args_t *args, UNUSED int listener, err_t *err)
{
    int64_t pause_ms = POLL_MS;
    const char *interval = args_value(args, "interval");
    if (interval && (!duration_parse(interval, &pause_ms) || pause_ms < 10 || pause_ms > MINUTE_MS))
        return err_set(err, "--interval must be from 10ms to 1m, such as 5s");
    autofree char *path = socket_path(args, err);
    if (!path)
        return false;
    shed_error_t *error = NULL;
    watcher_t self = {.publisher = shed_publisher_new(args_value(args, "publish-url"), &error)};
    if (!self.publisher) {
        err_set(err, "%s", shed_error_message(error));
        shed_error_free(error);
        return false;
    }
    for (uint64_t turn = 1;; turn++) {
        int64_t next = clock_steady_ms() + pause_ms;
        autostrv strv_t routes = {0};
        bool well = prox_read_routes(path, &routes, err)
                        ? report(&self, &routes, turn % POLLS_PER_BEAT == 0, err)
                        : err_wrap(err, "cannot read the routes of prox at %s", path);
        warn_once(&self.trouble, well ? NULL : err->text);
        poll(NULL, 0, clock_ms_until(next));
    }
}

const extension_t proxy_extension = {
    .namespace = NAMESPACE_PROXY,
    .command = {.name = "shed-ext-proxy",
                .summary = "Proxy route discovery via prox daemon",
                .flags = ARGS_FLAGS(
                    {"prox-socket", 0, "PATH", "The prox daemon's socket (~/.prox/proxy.sock)"},
                    {"interval", 0, "DURATION", "The time between polls (5s)"}, PUBLISH_URL_FLAG),
                .run = extension_serve},
    .serve = serve,
};
