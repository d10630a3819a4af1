#include "extensions/credentials/host/link.h"

#include <pthread.h>
#include <time.h>

#include "base/clock.h"
#include "base/log.h"
#include "extensions/credentials/host/aws.h"
#include "extensions/credentials/host/dispatch.h"
#include "extensions/credentials/host/docker.h"
#include "extensions/credentials/host/ssh.h"

// After a refusal: another listener may leave at any time, and a key may be authorized later.
#define TAKEN_RETRY_MS SECOND_MS
#define REFUSED_RETRY_MS (30 * SECOND_MS)

enum {
    LINES_MAX = 3,
    CALLS_MAX = 128, // at once, of one shed in one namespace
    STATUS_TAKEN = 409,
};

// One namespace of one server.
typedef struct {
    link_t *link;
    const provider_t *provider;
    shed_listener_t *listener;
    const char *state;
    char *problem;
    json_t *calls; // how many each shed has under way
} line_t;

struct link {
    const config_t *config;
    char *name;
    shed_host_t *host;
    line_t lines[LINES_MAX];
    size_t line_count;
    int holders; // its owner and its threads
    bool stopping;
};

typedef struct {
    line_t *line;
    shed_envelope_t *request;
} job_t;

// One lock guards every link, and is never held for long.
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int thread_count;
static pthread_t last_ended; // valid if `any_ended`, and not yet joined
static bool any_ended;

// With the lock held. False once the time has come.
static bool await_change(int64_t deadline_ms)
{
    int64_t until_us = clock_wall_us() + INT64_C(1000) * clock_ms_until(deadline_ms);
    const struct timespec until = {until_us / 1000000, until_us % 1000000 * 1000};
    return pthread_cond_timedwait(&changed, &lock, &until) == 0;
}

static void release(link_t *self)
{
    pthread_mutex_lock(&lock);
    bool last = --self->holders == 0;
    pthread_mutex_unlock(&lock);
    if (!last)
        return;
    for (size_t i = 0; i < self->line_count; i++) {
        free(self->lines[i].problem);
        json_decref(self->lines[i].calls);
    }
    shed_host_free(self->host);
    free(self->name);
    free(self);
}

// OpenSSL tidies up after a thread as it ends, and crashes if the process is exiting meanwhile. So
// each thread joins the one that ended before it, and links_wait() joins the last.
static void *end_thread(link_t *link)
{
    release(link);
    pthread_mutex_lock(&lock);
    pthread_t previous = last_ended;
    bool has_previous = any_ended;
    last_ended = pthread_self();
    any_ended = true;
    if (--thread_count == 0)
        pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    if (has_previous)
        pthread_join(previous, NULL);
    return NULL;
}

// With the lock held. `run` ends with end_thread().
static bool start_thread(link_t *self, void *(*run)(void *context), void *context)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, context) != 0)
        return false;
    thread_count++;
    self->holders++;
    return true;
}

static void respond(const line_t *line, const shed_envelope_t *request, const char *payload)
{
    shed_error_t *error = NULL;
    if (!shed_host_respond(line->link->host, request, payload, &error))
        log_warn("cannot answer shed '%s' on %s: %s", shed_envelope_shed_name(request),
                 line->link->name, shed_error_message(error));
    shed_error_free(error);
}

static void *run_job(void *context)
{
    autofree job_t *job = context;
    line_t *line = job->line;
    const char *shed = shed_envelope_shed_name(job->request);
    autofree char *payload = dispatch(line->link->config, line->provider, line->link->name, shed,
                                      shed_envelope_payload(job->request));
    respond(line, job->request, payload);
    pthread_mutex_lock(&lock);
    json_put_int(line->calls, shed, json_get_int(line->calls, shed) - 1);
    pthread_mutex_unlock(&lock);
    shed_envelope_free(job->request);
    return end_thread(line->link);
}

static bool start_job(line_t *line, const shed_envelope_t *request)
{
    const char *shed = shed_envelope_shed_name(request);
    job_t *job = xcalloc(1, sizeof *job);
    *job = (job_t){line, shed_envelope_copy(request)};
    pthread_mutex_lock(&lock);
    int64_t calls = json_get_int(line->calls, shed);
    bool started = calls < CALLS_MAX && start_thread(line->link, run_job, job);
    json_put_int(line->calls, shed, calls + started);
    pthread_mutex_unlock(&lock);
    if (!started) {
        shed_envelope_free(job->request);
        free(job);
    }
    return started;
}

static void on_message(void *context, const shed_envelope_t *message)
{
    line_t *line = context;
    if (shed_envelope_is_ping(message))
        respond(line, message, SHED_PING_RESPONSE);
    else if (shed_envelope_is_request(message) && !start_job(line, message))
        respond(line, message,
                "{\"error\":\"too many of this shed's requests are under way\","
                "\"code\":\"" CODE_INTERNAL "\"}");
}

// An outage is logged when it begins, and not at each attempt.
static void set_state(line_t *line, const char *state, const shed_error_t *problem)
{
    pthread_mutex_lock(&lock);
    bool news = !str_equal(state, line->state);
    line->state = state;
    str_set(&line->problem, problem ? shed_error_message(problem) : NULL);
    pthread_mutex_unlock(&lock);
    if (news && problem)
        log_warn("%s on %s: %s; trying again", line->provider->namespace, line->link->name,
                 shed_error_message(problem));
    else if (news)
        log_info("%s on %s: %s", line->provider->namespace, line->link->name, state);
}

static void on_state(void *line, shed_listener_state_t state, const shed_error_t *problem)
{
    if (state == SHED_LISTENER_CONNECTED)
        set_state(line, "connected", NULL);
    else if (state == SHED_LISTENER_RECONNECTING)
        set_state(line, "reconnecting", problem);
}

// Listens until it is stopped, or refused. Returns whether to try again.
static bool listen_once(line_t *line)
{
    link_t *link = line->link;
    shed_error_t *error = NULL;
    shed_listener_t *listener = shed_listener_new(link->host, line->provider->namespace, &error);
    shed_listener_set_state_handler(listener, on_state, line);
    pthread_mutex_lock(&lock);
    line->listener = listener;
    bool stopping = link->stopping;
    pthread_mutex_unlock(&lock);
    if (!stopping && (!listener || !shed_listener_run(listener, on_message, line, &error)))
        set_state(line, "refused", error);

    bool taken = error && shed_error_status(error) == STATUS_TAKEN;
    int64_t retry_ms = clock_steady_ms() + (taken ? TAKEN_RETRY_MS : REFUSED_RETRY_MS);
    pthread_mutex_lock(&lock);
    line->listener = NULL;
    while (!link->stopping && await_change(retry_ms))
        continue;
    stopping = link->stopping;
    pthread_mutex_unlock(&lock);
    shed_error_free(error);
    shed_listener_free(listener);
    return !stopping;
}

static void *run_line(void *context)
{
    line_t *line = context;
    while (listen_once(line))
        continue;
    return end_thread(line->link);
}

static void add_line(link_t *self, const provider_t *provider)
{
    line_t *line = &self->lines[self->line_count++];
    *line = (line_t){self, provider, .state = "connecting", .calls = json_object()};
    if (!start_thread(self, run_line, line)) {
        line->state = "refused";
        line->problem = xstrdup("cannot start a thread");
    }
}

link_t *link_new(const config_t *config, const char *name, shed_host_t *host)
{
    link_t *self = xcalloc(1, sizeof *self);
    *self = (link_t){.config = config, .name = xstrdup(name), .host = host, .holders = 1};
    pthread_mutex_lock(&lock);
    add_line(self, &ssh_provider);
    if (config->aws.configured)
        add_line(self, &aws_provider);
    add_line(self, &docker_provider);
    pthread_mutex_unlock(&lock);
    return self;
}

void link_destroy(link_t **link)
{
    link_t *self = *link;
    if (!self)
        return;
    pthread_mutex_lock(&lock);
    self->stopping = true;
    for (size_t i = 0; i < self->line_count; i++)
        if (self->lines[i].listener)
            shed_listener_stop(self->lines[i].listener);
    pthread_cond_broadcast(&changed);
    pthread_mutex_unlock(&lock);
    release(self);
    *link = NULL;
}

json_t *link_status(link_t *self)
{
    json_t *namespaces = json_object();
    pthread_mutex_lock(&lock);
    for (const line_t *line = self->lines; line < self->lines + self->line_count; line++) {
        json_t *entry = json_pack("{s:s}", "state", line->state);
        json_put_string(entry, "error", line->problem);
        json_object_set_new(namespaces, line->provider->namespace, entry);
    }
    pthread_mutex_unlock(&lock);
    return namespaces;
}

bool links_wait(int64_t timeout_ms)
{
    const int64_t deadline_ms = clock_steady_ms() + timeout_ms;
    pthread_mutex_lock(&lock);
    while (thread_count > 0 && await_change(deadline_ms))
        continue;
    bool ended = thread_count == 0, unjoined = ended && any_ended;
    any_ended &= !ended;
    pthread_mutex_unlock(&lock);
    if (unjoined)
        pthread_join(last_ended, NULL);
    return ended;
}
