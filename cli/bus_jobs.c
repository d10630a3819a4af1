// Each shed has two lanes, one for requests and one for events, so no shed waits for another. A
// lane exists while threads are working through it, and its last thread removes it. One lock
// guards all lanes.
#include "cli/bus_jobs.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/queue.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/json.h"
#include "cli/bus_command.h"
#include "cli/output.h"

// What may wait in one lane.
#define LANE_BYTES (16 * MIB)
#define LANE_MESSAGES 10000

static const bus_failure_t busy = {"BUSY", "too many messages from this shed are waiting"};
static const bus_failure_t stale = {"COMMAND_TIMEOUT", "it waited too long for its turn"};
static const bus_failure_t unsendable = {"OUTPUT_TOO_LARGE",
                                         "the command's output is too large or too deeply nested"};

typedef struct job {
    STAILQ_ENTRY(job) link;
    shed_envelope_t *message;
    size_t bytes;
    int64_t arrived_ms;
} job_t;

typedef struct lane {
    LIST_ENTRY(lane) link;
    bus_jobs_t *jobs;
    char *shed;
    bool requests;
    STAILQ_HEAD(, job) waiting;
    size_t count, bytes; // of what is waiting
    int threads;
    atomic_size_t dropped;
} lane_t;

struct bus_jobs {
    shed_host_t *host;
    bus_command_t command;
    int limit;
    int cancel; // closed to end the commands
    atomic_bool stopping;
    pthread_mutex_t lock;
    pthread_cond_t lane_ended;
    LIST_HEAD(, lane) lanes;
};

bus_jobs_t *bus_jobs_new(shed_host_t *host, const char *command, int limit, int64_t timeout_ms,
                         err_t *err)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0) {
        err_errno(err, "cannot make a pipe");
        return NULL;
    }
    bus_jobs_t *jobs = xcalloc(1, sizeof *jobs);
    jobs->host = host;
    jobs->command = (bus_command_t){command, timeout_ms, ends[0]};
    jobs->limit = limit;
    jobs->cancel = ends[1];
    pthread_mutex_init(&jobs->lock, NULL);
    pthread_cond_init(&jobs->lane_ended, NULL);
    return jobs;
}

void bus_jobs_destroy(bus_jobs_t **slot)
{
    bus_jobs_t *jobs = *slot;
    if (!jobs)
        return;
    jobs->stopping = true;
    close(jobs->cancel);
    pthread_mutex_lock(&jobs->lock);
    while (!LIST_EMPTY(&jobs->lanes))
        pthread_cond_wait(&jobs->lane_ended, &jobs->lock);
    pthread_mutex_unlock(&jobs->lock);
    close(jobs->command.cancel_fd);
    pthread_cond_destroy(&jobs->lane_ended);
    pthread_mutex_destroy(&jobs->lock);
    free_at(slot);
}

// Returns false if the server refused the payload itself.
static bool respond(bus_jobs_t *jobs, const shed_envelope_t *request, const char *payload)
{
    shed_error_t *error = NULL;
    if (!shed_host_respond(jobs->host, request, payload, &error))
        out_warn("cannot answer shed '%s': %s", shed_envelope_shed_name(request),
                 shed_error_message(error));
    int status = shed_error_status(error);
    shed_error_free(error);
    return status != 400 && status != 413;
}

static void refuse(bus_jobs_t *jobs, const shed_envelope_t *request, const bus_failure_t *failure)
{
    autojson json_t *error = json_object();
    json_put_string(error, "error", failure->reason);
    json_put_string(error, "code", failure->code);
    autofree char *payload = json_line(error);
    respond(jobs, request, payload);
}

// Only the first of a run of drops is reported at once; the lane's end gives the total.
static void drop(lane_t *lane, const bus_failure_t *failure)
{
    if (lane->dropped++ == 0)
        out_warn("dropping %s from shed '%s': %s", lane->requests ? "requests" : "events",
                 lane->shed, failure->reason);
}

static void handle(lane_t *lane, const job_t *job)
{
    bus_jobs_t *jobs = lane->jobs;
    // A guest is waiting for a request, so its time counts from its arrival.
    int64_t deadline_ms =
        (lane->requests ? job->arrived_ms : clock_steady_ms()) + jobs->command.timeout_ms;
    autofree char *payload = NULL;
    bus_failure_t failure;
    if (jobs->stopping || clock_ms_until(deadline_ms) == 0) {
        failure = jobs->stopping ? bus_stopping : stale;
        drop(lane, &failure);
    } else {
        failure = bus_command_run(&jobs->command, job->message, deadline_ms, &payload);
        if (payload && !respond(jobs, job->message, payload))
            failure = unsendable;
        if (failure.code)
            out_warn("%s from shed '%s': %s", lane->requests ? "request" : "event", lane->shed,
                     failure.reason);
    }
    if (failure.code && lane->requests)
        refuse(jobs, job->message, &failure);
}

static void lane_remove(lane_t *lane)
{
    if (lane->dropped > 1)
        out_warn("dropped %zu %s from shed '%s'", (size_t)lane->dropped,
                 lane->requests ? "requests" : "events", lane->shed);
    LIST_REMOVE(lane, link);
    pthread_cond_signal(&lane->jobs->lane_ended);
    free(lane->shed);
    free(lane);
}

static void *work(void *context)
{
    lane_t *lane = context;
    bus_jobs_t *jobs = lane->jobs;
    pthread_mutex_lock(&jobs->lock);
    for (job_t *job; (job = STAILQ_FIRST(&lane->waiting)); free(job)) {
        STAILQ_REMOVE_HEAD(&lane->waiting, link);
        lane->count--;
        lane->bytes -= job->bytes;
        pthread_mutex_unlock(&jobs->lock);
        handle(lane, job);
        shed_envelope_free(job->message);
        pthread_mutex_lock(&jobs->lock);
    }
    if (--lane->threads == 0)
        lane_remove(lane);
    pthread_mutex_unlock(&jobs->lock);
    return NULL;
}

static lane_t *lane_for(bus_jobs_t *jobs, const shed_envelope_t *message)
{
    const char *shed = shed_envelope_shed_name(message);
    bool requests = shed_envelope_is_request(message);
    lane_t *lane;
    for (lane = LIST_FIRST(&jobs->lanes); lane; lane = LIST_NEXT(lane, link))
        if (lane->requests == requests && str_equal(lane->shed, shed))
            return lane;
    lane = xcalloc(1, sizeof *lane);
    lane->jobs = jobs;
    lane->shed = xstrdup(shed);
    lane->requests = requests;
    STAILQ_INIT(&lane->waiting);
    LIST_INSERT_HEAD(&jobs->lanes, lane, link);
    return lane;
}

static bool lane_admit(lane_t *lane, const shed_envelope_t *message)
{
    if (lane->count >= LANE_MESSAGES || lane->bytes >= LANE_BYTES)
        return false;
    pthread_t thread;
    if (lane->threads < (lane->requests ? lane->jobs->limit : 1) &&
        pthread_create(&thread, NULL, work, lane) == 0) {
        pthread_detach(thread);
        lane->threads++;
    }
    if (lane->threads == 0)
        return false;
    job_t *job = xcalloc(1, sizeof *job);
    job->message = shed_envelope_copy(message);
    job->bytes = strlen(shed_envelope_json(message));
    job->arrived_ms = clock_steady_ms();
    STAILQ_INSERT_TAIL(&lane->waiting, job, link);
    lane->count++;
    lane->bytes += job->bytes;
    return true;
}

void bus_jobs_add(bus_jobs_t *jobs, const shed_envelope_t *message)
{
    pthread_mutex_lock(&jobs->lock);
    lane_t *lane = lane_for(jobs, message);
    bool admitted = lane_admit(lane, message);
    if (!admitted)
        drop(lane, &busy);
    if (lane->threads == 0)
        lane_remove(lane);
    pthread_mutex_unlock(&jobs->lock);
    if (!admitted && shed_envelope_is_request(message))
        refuse(jobs, message, &busy);
}
