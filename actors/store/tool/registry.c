#include "actors/store/tool/registry.h"

#include <string.h>

#include "actors/store/tool/challenge.h"
#include "actors/store/tool/login.h"
#include "actors/store/tool/report.h"
#include "base/clock.h"
#include "base/units.h"
#include "proto/errors.h"

#define HUB_HOST "registry-1.docker.io"
#define HUB_VARIABLE "SHED_DOCKER_HUB"

enum {
    REDIRECTS_MAX = 10,
    ATTEMPTS_MAX = 5,
    FIRST_PAUSE_MS = 100, // and three times as long each time
    RETRY_AFTER_MAX_MS = 5 * MINUTE_MS,
};

struct registry {
    CURL *handle;
    char *host;   // as `docker login` knows it
    char *origin; // see url_origin()
    char *base;   // the repository's URL
    char *scope;
    char *authorization;
    bool has_login;
};

registry_t *registry_copy(const registry_t *other)
{
    registry_t *self = xcalloc(1, sizeof *self);
    *self = (registry_t){curl_easy_init(),     xstrdup(other->host),  xstrdup(other->origin),
                         xstrdup(other->base), xstrdup(other->scope), xstrdup(other->authorization),
                         other->has_login};
    if (!self->handle)
        abort();
    return self;
}

void registry_destroy(registry_t **registry)
{
    registry_t *self = *registry;
    if (!self)
        return;
    curl_easy_cleanup(self->handle);
    free(self->host);
    free(self->origin);
    free(self->base);
    free(self->scope);
    free(self->authorization);
    free_at(registry);
}

char *registry_url(const registry_t *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *rest = xvasprintf(format, arguments);
    va_end(arguments);
    return xasprintf("%s/%s", self->base, rest);
}

static bool check_url(const registry_t *self, const char *url, err_t *err)
{
    autofree char *origin = url_origin(url);
    return str_starts(origin, "https://") ||
           (str_starts(origin, "http://") && url_is_loopback(origin) &&
            url_is_loopback(self->origin)) ||
           err_set(err, "%s sends us to '%.200s', which is not HTTPS", self->host, origin);
}

static bool is_redirect(const answer_t *answer, const char *method)
{
    bool reads = str_equal(method, "GET") || str_equal(method, "HEAD");
    return answer->outcome == FETCH_ANSWERED && answer->location &&
           (answer->status == 307 || answer->status == 308 ||
            (reads && answer->status >= 301 && answer->status <= 303));
}

// Only `trusted` is shown the authorization or a body.
static bool follow(registry_t *self, const fetch_t *fetch, const char *trusted, answer_t *answer,
                   err_t *err)
{
    autofree char *url = xstrdup(fetch->url);
    for (int hops = 0; hops <= REDIRECTS_MAX; hops++) {
        autofree char *origin = url_origin(url);
        bool home = str_equal(origin, trusted);
        if (!check_url(self, url, err))
            return false;
        if (!home && !str_empty(fetch->body))
            return err_set(err, "%s redirects a %s to another host", trusted, fetch->method);
        fetch_t hop = *fetch;
        hop.url = url;
        hop.authorization = home ? fetch->authorization : NULL;
        fetch_run(self->handle, &hop, answer);
        if (!home)
            free_at(&answer->challenge);
        if (!is_redirect(answer, fetch->method))
            return true;
        str_set(&url, answer->location);
    }
    return err_set(err, "%s redirects more than %d times", self->host, REDIRECTS_MAX);
}

static void describe(const registry_t *self, const answer_t *answer, err_t *err)
{
    if (answer->outcome != FETCH_ANSWERED) {
        *err = answer->err;
        return;
    }
    autojson json_t *body = json_parse_object(buf_data(&answer->body), buf_len(&answer->body), err);
    const char *said =
        json_get_string(json_array_get(json_object_get(body, "errors"), 0), "message");
    err_set(err, "%s answers %ld%s%.300s", self->host, answer->status, said ? ": " : "",
            said ? said : "");
}

static bool may_pass(const answer_t *answer)
{
    if (answer->outcome != FETCH_ANSWERED)
        return answer->outcome != FETCH_FAILED;
    long status = answer->status;
    return status == 408 || status == 429 || status == 500 || (status >= 502 && status <= 504);
}

// Succeeds with any status that another try would not change.
static bool persist(registry_t *self, const fetch_t *fetch, const char *trusted, answer_t *answer,
                    err_t *err)
{
    int64_t backoff_ms = FIRST_PAUSE_MS;
    for (int attempt = 1;; attempt++, backoff_ms *= 3) {
        if (!follow(self, fetch, trusted, answer, err))
            return false;
        describe(self, answer, err);
        if (!may_pass(answer))
            return answer->outcome == FETCH_ANSWERED;
        int64_t pause_ms = answer->retry_after_ms ? answer->retry_after_ms : backoff_ms;
        quantity_t pause = duration_format(pause_ms);
        if (pause_ms > RETRY_AFTER_MAX_MS)
            return err_set(err, "%s; it asks to try again in %s", err->text, pause.text);
        if (attempt == ATTEMPTS_MAX)
            return err_set(err, "%s (tried %d times)", err->text, attempt);
        report_step("Trying again in %s: %s", pause.text, err->text);
        if (!report_pause(pause_ms, err))
            return false;
    }
}

static void add_parameter(buf_t *form, const char *name, const char *value)
{
    char *escaped = value ? curl_easy_escape(NULL, value, 0) : NULL;
    if (escaped)
        buf_printf(form, "%s%s=%s", buf_len(form) ? "&" : "", name, escaped);
    curl_free(escaped);
}

static bool fail_refused(const registry_t *self, err_t *err)
{
    return err_code(err, ERR_IMAGE_NOT_FOUND, "%s. Check the name, and %s: docker login %s",
                    err->text,
                    self->has_login ? "that the server's login is still good"
                                    : "if it is private, log in as the user who runs the server",
                    self->host);
}

static bool take_token(registry_t *self, const answer_t *answer, err_t *err)
{
    if (answer->status == 401 || answer->status == 403)
        return fail_refused(self, err);
    if (answer->status != 200)
        return err_wrap(err, "cannot get a token");
    autojson json_t *body = json_parse_object(buf_data(&answer->body), buf_len(&answer->body), err);
    const char *token = json_get_string(body, "token");
    token = str_empty(token) ? json_get_string(body, "access_token") : token;
    if (str_empty(token) || strpbrk(token, "\r\n"))
        return err_set(err, "the token service of %s gave no usable token", self->host);
    free(self->authorization);
    self->authorization = xasprintf("Bearer %s", token);
    return true;
}

static bool get_token(registry_t *self, const char *challenge, const login_t *login, err_t *err)
{
    autofree char *realm = challenge_value(challenge, "realm");
    autofree char *service = challenge_value(challenge, "service");
    if (!realm)
        return err_set(err, "%s wants a token, and does not say from where", self->host);
    autobuf buf_t form = {0};
    add_parameter(&form, "scope", self->scope);
    add_parameter(&form, "service", service);
    autofree char *url =
        xasprintf("%s%c%s", realm, strchr(realm, '?') ? '&' : '?', buf_data(&form));
    fetch_t fetch = {"GET", url, .authorization = login->basic};
    if (login->refresh_token) {
        add_parameter(&form, "grant_type", "refresh_token");
        add_parameter(&form, "client_id", "shed");
        add_parameter(&form, "refresh_token", login->refresh_token);
        fetch = (fetch_t){"POST", realm, .body = buf_data(&form)};
    }
    autofree char *origin = url_origin(realm);
    autoanswer answer_t answer = {0};
    return persist(self, &fetch, origin, &answer, err) && take_token(self, &answer, err);
}

static bool log_in(registry_t *self, const char *challenge, err_t *err)
{
    autologin login_t login = {0};
    if (!login_find(self->host, &login, err))
        return false;
    self->has_login = login.basic || login.refresh_token;
    if (strncasecmp(challenge, "Bearer ", 7) == 0)
        return get_token(self, challenge, &login, err);
    str_set(&self->authorization, login.basic);
    return true;
}

// A token lasts minutes, so any request may be the one that needs a new one.
bool registry_call(registry_t *self, const fetch_t *fetch, answer_t *answer, err_t *err)
{
    fetch_t signed_fetch = *fetch;
    for (bool again = true;; again = false) {
        signed_fetch.authorization = self->authorization;
        if (!persist(self, &signed_fetch, self->origin, answer, err))
            return false;
        if (!again || answer->status != 401 || !answer->challenge)
            break;
        if (!log_in(self, answer->challenge, err))
            return false;
    }
    if (answer->status == 401 || answer->status == 403)
        return fail_refused(self, err);
    if (answer->status == 404)
        err->code = ERR_IMAGE_NOT_FOUND;
    return answer->status / 100 == 2;
}

static void ping(registry_t *self, const char *scheme, const char *host, answer_t *answer)
{
    autofree char *url = xasprintf("%s://%s/v2/", scheme, host);
    free(self->origin);
    self->origin = url_origin(url);
    fetch_run(self->handle, &(fetch_t){.method = "GET", .url = url}, answer);
}

registry_t *registry_open(const oci_ref_t *ref, bool push, err_t *err)
{
    const char *mirror = getenv(HUB_VARIABLE);
    const char *name = str_equal(ref->host, DOCKER_HUB) && !str_empty(mirror) ? mirror : ref->host;
    const char *host = str_equal(name, DOCKER_HUB) ? HUB_HOST : name;
    registry_t *self = registry_copy(&(registry_t){0});
    self->host = xstrdup(name);
    self->scope = xasprintf("repository:%s:%s", ref->repository, push ? "pull,push" : "pull");
    autofree char *plain_url = xasprintf("http://%s/", host);
    autoanswer answer_t answer = {0};
    bool plain = url_is_loopback(plain_url);
    if (plain)
        ping(self, "http", host, &answer);
    // This is how a TLS server answers plain HTTP.
    plain = plain && answer.outcome != FETCH_BROKEN && answer.status != 400;
    if (!plain)
        ping(self, "https", host, &answer);
    self->base = xasprintf("%s://%s/v2/%s", plain ? "http" : "https", host, ref->repository);
    if (answer.outcome == FETCH_UNREACHABLE) {
        err_code(err, ERR_CONNECT_FAILED, "cannot reach %s: %s", host, answer.err.text);
        registry_destroy(&self);
    }
    return self;
}
