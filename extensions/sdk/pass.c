#include "extensions/sdk/pass.h"

#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"

#define MARGIN_US (1000 * MINUTE_MS) // or half of a shorter life
#define MINT_TIMEOUT_MS (30 * SECOND_MS)
#define FAILURE_HOLD_MS SECOND_MS          // for which a failure is the answer, without another ssh
#define EARLY_RETRY_US (10000 * SECOND_MS) // after a failure, while the old token may be good

struct pass {
    pass_spec_t spec;
    strv_t strings;
    pthread_mutex_t lock; // for the rest; held while ssh runs
    char *token;
    int64_t expires_us, renew_us; // 0 for never
    http_outcome_t failure;
    err_t cause;
    int64_t failed_until_ms;
};

typedef struct {
    bundle_t *bundle;
    bool minted;
    http_outcome_t outcome;
    char *complaint; // the last line that ssh or the server gave
} reading_t;

static void on_line(void *context, const char *line)
{
    reading_t *self = context;
    // A bundle is never quoted, not even a part of one.
    if (strchr(line, '{') || strstr(line, "shed_")) {
        self->minted = self->minted || bundle_parse(line, self->bundle);
        return;
    }
    if (strstr(line, "Host key verification failed"))
        self->outcome = HTTP_UNTRUSTED;
    else if (strstr(line, "Permission denied (") || strstr(line, "attempts to log in") ||
             str_starts(line, "bootstrap"))
        self->outcome = HTTP_DENIED;
    if (line[strspn(line, " \r")] && !str_starts(line, "Disconnected from")) {
        free(self->complaint);
        self->complaint = text_clean(line, text_fit(line, 500), TEXT_ONE_LINE);
    }
}

static http_outcome_t explain(const ssh_target_t *ssh, const reading_t *reading, err_t *err)
{
    if (reading->outcome == HTTP_UNTRUSTED)
        err_set(err, "its SSH host key, on port %d, is not the one pinned in %s", ssh->port,
                ssh->known_hosts ? ssh->known_hosts : KNOWN_HOSTS_PATH);
    else if (reading->complaint)
        err_set(err, "%s", reading->complaint);
    else
        err_set(err, "ssh gave no token; it is missing, or SSH port %d did not answer", ssh->port);
    return reading->outcome;
}

http_outcome_t pass_mint(const pass_spec_t *spec, const proc_watch_t *limits, bundle_t *bundle,
                         err_t *err)
{
    autostrv strv_t argv = {0};
    if (!openssh_command(&spec->ssh, BOOTSTRAP_USER, STRINGS("-T", "-oBatchMode=yes"), &argv, err))
        return HTTP_UNREACHABLE;
    strv_extend(&argv, STRINGS(spec->scope, spec->kind));
    autobuf buf_t output = {0};
    proc_watch_t watch = {limits->timeout_ms ? limits->timeout_ms : MINT_TIMEOUT_MS, &output,
                          .cancelled = limits->cancelled, .context = limits->context};
    // Its error would quote the output. Nor is its status known in a program that reaps children.
    proc_run(&(proc_spec_t){.argv = strv_view(&argv)}, &watch, &(err_t){0});
    reading_t reading = {.bundle = bundle, .outcome = HTTP_UNREACHABLE};
    buf_puts(&output, "\n");
    for (char *line; (line = buf_take_line(&output)); free(line))
        on_line(&reading, line);
    http_outcome_t outcome = reading.minted ? HTTP_ANSWERED : explain(&spec->ssh, &reading, err);
    free(reading.complaint);
    if (!reading.minted && limits->cancelled && limits->cancelled(limits->context))
        return HTTP_STOPPED;
    return outcome;
}

static void keep(pass_t *self, const char **text)
{
    if (!*text)
        return;
    strv_add(&self->strings, *text);
    *text = self->strings.items[self->strings.count - 1];
}

pass_t *pass_new(const pass_spec_t *spec)
{
    pass_t *self = xcalloc(1, sizeof *self);
    *self = (pass_t){.spec = *spec, .token = xstrdup(spec->token), .expires_us = spec->expires_us};
    self->spec.token = NULL;
    self->renew_us = spec->expires_us ? spec->expires_us - MARGIN_US : 0;
    keep(self, &self->spec.ssh.host);
    keep(self, &self->spec.ssh.known_hosts);
    keep(self, &self->spec.ssh.identity);
    keep(self, &self->spec.scope);
    keep(self, &self->spec.kind);
    pthread_mutex_init(&self->lock, NULL);
    return self;
}

void pass_destroy(pass_t **pass)
{
    if (!*pass)
        return;
    pthread_mutex_destroy(&(*pass)->lock);
    strv_free(&(*pass)->strings);
    free((*pass)->token);
    free_at(pass);
}

static bool is_usable(const pass_t *self, const char *refused, int64_t until_us)
{
    return self->token && !str_equal(self->token, refused) &&
           (until_us == 0 || clock_wall_us() < until_us);
}

char *pass_peek(pass_t *self, const char *refused)
{
    if (pthread_mutex_trylock(&self->lock) != 0)
        return NULL;
    char *token = is_usable(self, refused, self->renew_us) ? xstrdup(self->token) : NULL;
    pthread_mutex_unlock(&self->lock);
    return token;
}

static void take_bundle(pass_t *self, const bundle_t *bundle)
{
    str_set(&self->token, bundle->token);
    int64_t life_us = bundle->expires_us - clock_wall_us();
    // One that seems born dead shows that the clocks differ, and then only a 401 can tell.
    self->expires_us = life_us > 0 ? bundle->expires_us : 0;
    self->renew_us =
        life_us > 0 ? self->expires_us - (life_us / 2 < MARGIN_US ? life_us / 2 : MARGIN_US) : 0;
    if (self->spec.on_minted)
        self->spec.on_minted(self->spec.context, bundle);
}

static http_outcome_t renew(pass_t *self, const char *refused, const proc_watch_t *limits)
{
    if (clock_ms_until(self->failed_until_ms) == 0) {
        bundle_t bundle;
        self->failure = pass_mint(&self->spec, limits, &bundle, &self->cause);
        if (self->failure == HTTP_ANSWERED)
            take_bundle(self, &bundle);
        else if (self->failure != HTTP_STOPPED)
            self->failed_until_ms = clock_steady_ms() + FAILURE_HOLD_MS;
    }
    bool passing = self->failure == HTTP_UNREACHABLE || self->failure == HTTP_DENIED;
    if (!passing || !is_usable(self, refused, self->expires_us))
        return self->failure;
    self->renew_us = clock_wall_us() + EARLY_RETRY_US;
    return HTTP_ANSWERED;
}

http_outcome_t pass_get(pass_t *self, const char *refused, const proc_watch_t *limits, char **token,
                        err_t *err)
{
    pthread_mutex_lock(&self->lock);
    bool fine = is_usable(self, refused, self->renew_us) || !self->spec.ssh.host;
    http_outcome_t outcome = fine ? HTTP_ANSWERED : renew(self, refused, limits);
    *token = outcome == HTTP_ANSWERED ? xstrdup(self->token) : NULL;
    if (outcome != HTTP_ANSWERED)
        *err = self->cause;
    pthread_mutex_unlock(&self->lock);
    return outcome;
}

// Returns the token that it sent, or NULL.
static char *attempt(pass_t *self, const char *refused, http_client_t *client,
                     http_request_t request, http_response_t *response)
{
    proc_watch_t limits = {request.timeout_ms < MINT_TIMEOUT_MS ? request.timeout_ms : 0,
                           .cancelled = request.cancelled, .context = request.context};
    char *token;
    *response = (http_response_t){0};
    response->outcome = pass_get(self, refused, &limits, &token, &response->err);
    if (!token)
        return NULL;
    autostrv strv_t headers = {0};
    strv_extend(&headers, request.headers);
    strv_addf(&headers, "Authorization: Bearer %s", token);
    request.headers = strv_view(&headers);
    http_client_exchange(client, &request, response, 1);
    return token;
}

void pass_exchange(pass_t *self, http_client_t *client, const http_request_t *request,
                   http_response_t *response)
{
    if (!self) {
        http_client_exchange(client, request, response, 1);
        return;
    }
    autofree char *first = attempt(self, NULL, client, *request, response);
    // The server did nothing for a request that it refused, so any can be repeated.
    if (response->status == STATUS_UNAUTHORIZED && self->spec.ssh.host) {
        buf_free(&response->body);
        free(attempt(self, first, client, *request, response));
    }
}
