// Lines gather in memory and a worker writes them in batches, so a slow disk holds up nobody.
#include "actors/audit/audit.h"

#include <sys/param.h>

#include "actors/runtime/worker.h"
#include "base/file.h"
#include "base/journal.h"
#include "base/log.h"
#include "base/text.h"

enum {
    FORMAT_VERSION = 1,
    BATCH_MS = 50,
    UNWRITTEN_MAX = 1024 * 1024,
    TEXT_MAX = 512,
    // Anyone can earn a refusal, and a flood of them must not soon push the changes out of the log.
    REFUSALS_AT_ONCE = 1000,
    REFUSAL_EVERY_MS = 1000,
};

typedef struct {
    const char *path;
    buf_t lines;
    int64_t count; // of the events that these lines stand for
    int64_t fresh; // of the lines
    bool written;
    err_t err;
} batch_t;

typedef struct {
    actor_t *actor;
    char *path;
    batch_t gathering, writing;
    bool busy, troubled;
    ev_timer soon;
    int64_t refusals_paid_ms; // when the refusals so far will have been made up for
    int64_t refusals, dropped, untold;
} audit_t;

static void write_batch(UNUSED actor_t *worker, void *job)
{
    batch_t *batch = job;
    batch->written = journal_append(batch->path, &batch->lines, &batch->err);
}

static void write_soon(audit_t *self)
{
    if (!self->busy && self->gathering.count && !ev_is_active(&self->soon))
        ev_timer_again(actor_loop(self->actor), &self->soon);
}

static void on_written(void *context, void *job)
{
    audit_t *self = context;
    batch_t *batch = job;
    if (!batch->written && !self->troubled)
        log_warn("%s; audit lines are dropped while that lasts", batch->err.text);
    if (!batch->written) {
        self->dropped += batch->fresh;
        self->untold += batch->count;
    }
    self->troubled = !batch->written;
    self->busy = false;
    buf_free(&batch->lines);
    write_soon(self);
}

// If no worker can start, the timer comes round again.
static void on_soon(struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    static const worker_class_t class = {.run = write_batch, .done = on_written};
    audit_t *self = timer->data;
    err_t err;
    self->writing = self->gathering;
    self->busy = worker_start(self->actor, &class, &self->writing, self, &err);
    if (!self->busy)
        return;
    self->gathering = (batch_t){.path = self->path};
    ev_timer_stop(loop, timer);
}

static void put_text(json_t *line, const char *key, const char *text)
{
    autofree char *clean = text ? text_clean(text, text_fit(text, TEXT_MAX), TEXT_ONE_LINE) : NULL;
    json_put_string(line, key, clean);
}

static void gather(audit_t *self, const msg_audit_t *event)
{
    autojson json_t *line = json_pack("{s:i,s:s}", "version", FORMAT_VERSION, "time",
                                      timestamp_format(clock_wall_us()).text);
    put_text(line, "via", event->via);
    put_text(line, "peer", event->peer);
    put_text(line, "identity", event->identity);
    put_text(line, "action", event->action);
    put_text(line, "target", event->target);
    if (json_object_size(event->detail))
        json_object_set(line, "detail", event->detail);
    put_text(line, "result", event->result);
    put_text(line, "reason", event->reason);
    json_put_int(line, "dropped", self->untold);
    autofree char *text = json_line(line);
    buf_printf(&self->gathering.lines, "%s\n", text);
    self->gathering.count += 1 + self->untold;
    self->gathering.fresh++;
    self->untold = 0;
}

static bool affords_refusal(audit_t *self)
{
    int64_t now = clock_steady_ms(), paid = MAX(self->refusals_paid_ms, now);
    if (paid - now >= (int64_t)REFUSALS_AT_ONCE * REFUSAL_EVERY_MS)
        return false;
    self->refusals_paid_ms = paid + REFUSAL_EVERY_MS;
    return true;
}

static void on_audit(audit_t *self, UNUSED request_t *request, const msg_audit_t *event)
{
    bool refusal = str_equal(event->result, AUDIT_REFUSED);
    self->refusals += refusal;
    if (buf_len(&self->gathering.lines) >= UNWRITTEN_MAX || (refusal && !affords_refusal(self))) {
        self->dropped++;
        self->untold++;
        return;
    }
    gather(self, event);
    write_soon(self);
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(audit, on_audit);
    default:
        return false;
    }
}

static void measure(void *state, json_t *samples)
{
    const audit_t *self = state;
    metrics_add(samples, METRIC_refusals_total, self->refusals, NULL);
    metrics_add(samples, METRIC_audit_dropped_total, self->dropped, NULL);
}

static void *create(actor_t *actor, UNUSED const void *arguments, UNUSED err_t *err)
{
    audit_t *self = xcalloc(1, sizeof *self);
    self->actor = actor;
    self->gathering.path = self->path = path_join(actor_config(actor)->state_dir, "audit.log");
    ev_timer_init(&self->soon, on_soon, 0, (double)BATCH_MS / SECOND_MS);
    self->soon.data = self;
    return self;
}

static void destroy(void *state)
{
    audit_t *self = state;
    if (self->untold)
        gather(self, &(msg_audit_t){.via = "server", .action = "stop", .result = AUDIT_OK});
    err_t err;
    if (self->gathering.count && !journal_append(self->path, &self->gathering.lines, &err))
        log_warn("%s", err.text);
    buf_free(&self->gathering.lines);
    free(self->path);
    free(self);
}

const actor_class_t audit_actor = {
    .create = create,
    .handle = handle,
    .measure = measure,
    .destroy = destroy,
};
