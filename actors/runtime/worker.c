#include "actors/runtime/worker.h"

#include <poll.h>
#include <pthread.h>

#include "actors/runtime/internal.h"
#include "base/log.h"

enum {
    STACK_BYTES = 1024 * 1024,
    SETTLE_MS = 5000, // how long a finished worker waits for answers that it is still due
    RETRY_MS = 5,
};

// The parent's side.
struct worker {
    actor_t *parent;
    char *name;
    pthread_t thread;
    const worker_class_t *class;
    void *job, *context;
};

// The thread's side.
struct worker_self {
    char *parent;
    void (*run)(actor_t *worker, void *job);
    void *job;
    bool cancelled, shielded, interrupted, calling;
    void (*on_cancel)(void *context);
    void *context;
};

typedef struct {
    actor_t *worker;
    ask_t *ask;
    msg_t *reply;
    err_t *err;
    progress_fn *on_progress;
    void *context;
} call_t;

static void pause_briefly(actor_t *actor)
{
    poll(&(struct pollfd){actor->readable.fd, POLLIN, 0}, 1, RETRY_MS);
    actor_drain(actor);
}

static void *thread_main(void *argument)
{
    actor_t *actor = argument;
    struct worker_self *self = actor->as_worker;
    log_set_source(actor->name);
    self->run(actor, self->job);

    worker_shield(actor);
    ask_fail_all(actor);
    for (int64_t end = clock_steady_ms() + SETTLE_MS; actor->answers_due && clock_ms_until(end);)
        pause_briefly(actor);
    const route_t route = {self->parent, {KIND_EVENT, 0, actor->own_trace}, MSG_worker_finished, 0};
    while (!actor_send(actor, &route, MSG(worker_finished)) && errno == EAGAIN)
        pause_briefly(actor);
    return actor;
}

static void destroy_thread_side(actor_t **actor)
{
    free((*actor)->as_worker->parent);
    free((*actor)->as_worker);
    actor_destroy(actor);
}

static bool start_thread(worker_t *worker, actor_t *actor, err_t *err)
{
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int failure = pthread_create(&worker->thread, &attributes, thread_main, actor);
    pthread_attr_destroy(&attributes);
    errno = failure;
    return !failure || err_errno(err, "cannot start a thread");
}

// The code tells the asker that nothing was done.
static worker_t *refuse(err_t *err)
{
    err_code(err, ERR_SERVER_BUSY, "the server is overloaded (%s); try again", err->text);
    return NULL;
}

worker_t *worker_start(actor_t *parent, const worker_class_t *class, void *job, void *context,
                       err_t *err)
{
    if (parent->stopping) {
        err_code(err, ERR_SHUTTING_DOWN, "the server is shutting down");
        return NULL;
    }
    if (zhashx_size(parent->workers) >= WORKERS_MAX) {
        err_code(err, ERR_SERVER_BUSY, "the server's %s is at its limit of %d jobs; try again",
                 parent->name, WORKERS_MAX);
        return NULL;
    }
    autofree char *name = xasprintf("%s/%" PRIu64, parent->name, ++parent->last_id);
    actor_t *actor = actor_new(name, parent->config, true, err);
    if (!actor)
        return refuse(err);
    actor->tapped = parent->tapped;
    actor->own_trace = actor_trace(parent);
    actor->as_worker = xcalloc(1, sizeof *actor->as_worker);
    *actor->as_worker =
        (struct worker_self){.parent = xstrdup(parent->name), .run = class->run, .job = job};
    // Reading the parent's events makes it take the connection, so that it can cancel at once.
    actor_connect(actor, parent->name);
    zsock_events(parent->socket);
    ev_feed_event(parent->loop, &parent->readable, EV_READ);

    worker_t *worker = xcalloc(1, sizeof *worker);
    *worker = (worker_t){.parent = parent, .class = class, .job = job, .context = context};
    if (!start_thread(worker, actor, err)) {
        destroy_thread_side(&actor);
        free(worker);
        return refuse(err);
    }
    worker->name = xstrdup(name);
    zhashx_insert(parent->workers, name, worker);
    return worker;
}

void worker_cancel(worker_t *worker)
{
    actor_tell(worker->parent, worker->name, MSG(worker_cancel));
}

void worker_tell_all(actor_t *parent, const msg_t *msg)
{
    for (worker_t *each = zhashx_first(parent->workers); each; each = zhashx_next(parent->workers))
        actor_tell(parent, each->name, msg);
}

static void finish(worker_t *worker)
{
    actor_t *parent = worker->parent;
    void *returned;
    pthread_join(worker->thread, &returned);
    actor_t *ended = returned;
    destroy_thread_side(&ended);
    zhashx_delete(parent->workers, worker->name);
    worker->class->done(worker->context, worker->job);
    free(worker->name);
    free(worker);
    if (parent->stopping && zhashx_size(parent->workers) == 0)
        ev_break(parent->loop, EVBREAK_ALL);
}

static void take_cancel(actor_t *actor)
{
    struct worker_self *self = actor->as_worker;
    if (self->shielded || self->cancelled)
        return;
    self->cancelled = true;
    worker_interrupt(actor);
    if (self->on_cancel)
        self->on_cancel(self->context);
}

bool worker_receive(actor_t *actor, const char *from, const msg_header_t *header, msg_t *msg)
{
    if (msg->type == MSG_worker_cancel && actor->as_worker) {
        take_cancel(actor);
        return true;
    }
    worker_t *worker = zhashx_lookup(actor->workers, from);
    if (worker && msg->type == MSG_worker_finished) {
        finish(worker);
        return true;
    }
    if (!worker || header->kind != KIND_PROGRESS)
        return false;
    if (worker->class->progress)
        worker->class->progress(worker->context, msg);
    return true;
}

void worker_interrupt(actor_t *worker)
{
    worker->as_worker->interrupted = true;
    if (worker->as_worker->calling)
        ev_break(worker->loop, EVBREAK_ONE);
}

static void on_call_progress(void *context, msg_t *progress)
{
    const call_t *call = context;
    if (call->on_progress)
        call->on_progress(call->context, progress);
    else
        worker_report(call->worker, progress);
}

static void on_call_answer(void *context, msg_t *reply, const err_t *err)
{
    call_t *call = context;
    call->ask = NULL;
    if (reply)
        call->reply = msg_move(reply);
    else
        *call->err = *err;
    ev_break(call->worker->loop, EVBREAK_ONE);
}

msg_t *worker_call(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms,
                   err_t *err)
{
    return worker_follow(worker, to, msg, timeout_ms, NULL, NULL, err);
}

msg_t *worker_follow(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms,
                     progress_fn *on_progress, void *context, err_t *err)
{
    struct worker_self *self = worker->as_worker;
    err_code(err, ERR_CANCELLED, "cancelled");
    if (self->cancelled) {
        msg_close_fds(msg);
        return NULL;
    }
    call_t call = {.worker = worker, .err = err, .on_progress = on_progress, .context = context};
    call.ask = actor_ask(worker, to, msg, timeout_ms, on_call_answer, &call);
    ask_on_progress(call.ask, on_call_progress);
    self->interrupted = false;
    self->calling = true;
    while (call.ask && !self->interrupted)
        ev_run(worker->loop, 0);
    self->calling = false;
    ask_cancel(&call.ask);
    return call.reply;
}

bool worker_do(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms, err_t *err)
{
    automsg msg_t *reply = worker_call(worker, to, msg, timeout_ms, err);
    return reply != NULL;
}

bool worker_cancelled(actor_t *worker)
{
    actor_drain(worker);
    return worker->as_worker->cancelled;
}

void worker_on_cancel(actor_t *worker, void (*on_cancel)(void *context), void *context)
{
    worker->as_worker->on_cancel = on_cancel;
    worker->as_worker->context = context;
}

void worker_shield(actor_t *worker)
{
    worker->as_worker->shielded = true;
    worker->as_worker->cancelled = false;
}

void worker_report(actor_t *worker, const msg_t *msg)
{
    const route_t route = {
        worker->as_worker->parent, {KIND_PROGRESS, 0, actor_trace(worker)}, msg->type, 0};
    actor_send(worker, &route, msg);
}

void worker_say(actor_t *worker, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    worker_report(worker, MSG(progress, .message = text));
}

void worker_warn(actor_t *worker, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    log_warn("%s", text);
    worker_report(worker, MSG(progress, .message = text, .warning = true));
}
