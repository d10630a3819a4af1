// What is kept of a request: a count in the metrics, and for a change or a refusal an audit line.
#include "actors/api/httpd.h"

#include "actors/api/routes.h"
#include "base/text.h"

enum {
    DETAIL_TEXT_MAX = 512,
    DETAIL_ITEMS_MAX = 32,
};

// The members of a body that say what it changes. No others are kept: a `repo` can hold a password.
static const char *const telling[] = {"local_dir",     "add_dirs",    "image",
                                      "from_snapshot", "source_shed", "docker_ref",
                                      "source",        "target",      "destination"};

void exchange_identify(exchange_t *self, const char *identity)
{
    str_set(&self->trail.identity, identity);
}

const char *exchange_identity(const exchange_t *self)
{
    return self->trail.identity;
}

void trail_begin(exchange_t *self, const char *method, const char *path)
{
    self->trail.peer = *admission_peer(self->connection);
    self->trail.action = xasprintf("%.20s %.400s", method, path);
}

// NULL for what is not text. A mistaken USER:PASSWORD@ in an image's name hides the whole of it.
static json_t *showable(const json_t *value)
{
    const char *text = json_string_value(value);
    if (str_empty(text))
        return NULL;
    const char *at = strchr(text, '@');
    if (*text != '/' && at && !str_starts(at, "@sha256:"))
        return json_string("[redacted]");
    autofree char *clean = text_clean(text, text_fit(text, DETAIL_TEXT_MAX), TEXT_ONE_LINE);
    return json_string(clean);
}

static void note_body(trail_t *trail, const buf_t *text)
{
    err_t err;
    autojson json_t *body = json_parse_object(buf_data(text), buf_len(text), &err);
    autojson json_t *name = showable(json_object_get(body, "name"));
    if (name && !trail->target)
        trail->target = xstrdup(json_string_value(name));
    trail->detail = json_object();
    for (size_t i = 0; i < ARRAY_LEN(telling); i++) {
        const json_t *value = json_object_get(body, telling[i]);
        json_t *shown = json_array_size(value) ? json_array() : showable(value);
        for (size_t item = 0; item < json_array_size(value) && item < DETAIL_ITEMS_MAX; item++)
            json_array_append_new(shown, showable(json_array_get(value, item)));
        json_object_set_new(trail->detail, telling[i], shown);
    }
}

void trail_route(exchange_t *self, const route_t *route)
{
    trail_t *trail = &self->trail;
    trail->route = route;
    if (!route)
        return;
    // A tunnel and a subscription change nothing, but give access; a listener's answer is traffic.
    trail->audited = str_equal(route->method, "GET")
                         ? route->handle == route_connect || route->handle == route_plugin_messages
                         : route->handle != route_plugin_respond;
    if (self->parameters.count)
        trail->target = xstrdup(self->parameters.items[0]);
    if (trail->audited && buf_len(&self->body))
        note_body(trail, &self->body);
}

static bool is_refusal(int code)
{
    int status = error_status(code);
    return status == MHD_HTTP_UNAUTHORIZED || status == MHD_HTTP_FORBIDDEN ||
           code == ERR_BODY_TOO_LARGE || code == ERR_SERVER_BUSY;
}

static void tell(exchange_t *self, const char *result, const char *reason)
{
    trail_t *trail = &self->trail;
    if (!trail->told && (trail->audited || str_equal(result, AUDIT_REFUSED)))
        actor_tell(self->httpd->actor, ACTOR_AUDIT,
                   MSG(audit, .via = "http", .peer = trail->peer.text, .identity = trail->identity,
                       .action = trail->action, .target = trail->target, .detail = trail->detail,
                       .result = result, .reason = reason));
    trail->told = true;
}

// Only the code is kept, since a message may quote what the client sent.
void trail_failed(exchange_t *self, int code)
{
    tell(self, is_refusal(code) ? AUDIT_REFUSED : AUDIT_FAILED, error_name(code));
}

void trail_succeeded(exchange_t *self)
{
    tell(self, AUDIT_OK, NULL);
}

void trail_end(exchange_t *self)
{
    trail_t *trail = &self->trail;
    tell(self, AUDIT_ABANDONED, NULL);
    char status[16];
    snprintf(status, sizeof status, "%d", self->status);
    // A client chooses neither label's values, so their number is bounded.
    metrics_add(self->httpd->requests, METRIC_http_requests_total, 1,
                STRINGS("method", trail->route ? trail->route->method : "other", "route",
                        trail->route ? trail->route->pattern : "other", "code", status));
    free(trail->identity);
    free(trail->action);
    free(trail->target);
    json_decref(trail->detail);
}
