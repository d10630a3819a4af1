// The life of an actor's thread, and the order in which the threads start and end.
#include "actors/runtime/internal.h"

#include <openssl/crypto.h>

#include "base/handoff.h"
#include "base/log.h"

// Filled in before its thread starts, and that thread's alone afterwards, but for `failure`.
typedef struct {
    actor_spec_t spec;
    actor_t *actor;
    err_t failure; // why it could not start, once it has signalled so
} seat_t;

struct runtime {
    strv_t names; // of the actors that were given to us
    size_t count;
    seat_t *seats;
    zactor_t **threads;
};

// The pipe carries $TERM and nothing else.
static void on_pipe(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    if (zsock_events(watcher->data) & ZMQ_POLLIN)
        ev_break(loop, EVBREAK_ALL);
}

static void run_until_told(actor_t *actor, zsock_t *pipe)
{
    ev_io told;
    ev_io_init(&told, on_pipe, zsock_fd(pipe), EV_READ);
    told.data = pipe;
    ev_io_start(actor->loop, &told);
    ev_feed_event(actor->loop, &told, EV_READ);
    ev_run(actor->loop, 0);
    ev_io_stop(actor->loop, &told);
}

static void wind_down(actor_t *actor)
{
    actor->stopping = true;
    if (actor->class->stop)
        actor->class->stop(actor->state);
    worker_tell_all(actor, MSG(worker_cancel));
    while (zhashx_size(actor->workers) > 0)
        ev_run(actor->loop, 0);
    ask_fail_all(actor);
    actor->class->destroy(actor->state);
    request_fail_all(actor);
}

static void thread_main(zsock_t *pipe, void *argument)
{
    seat_t *seat = argument;
    actor_t *actor = seat->actor;
    log_set_source(seat->spec.name);
    zsock_signal(pipe, 0);
    // Take the other actors' connections, so that `create` can write to any of them.
    zsock_events(actor->socket);
    actor->class = seat->spec.class;
    actor->state = actor->class->create(actor, seat->spec.arguments, &seat->failure);
    handoff_give(seat);
    zsock_signal(pipe, !actor->state);
    if (actor->state) {
        run_until_told(actor, pipe);
        wind_down(actor);
    } else {
        zstr_free(&(char *){zstr_recv(pipe)});
    }
    actor_destroy(&seat->actor);
    // Nobody joins a zactor, so the process may end before this thread's destructors have run.
    OPENSSL_thread_stop();
    handoff_give(seat);
}

// Connects every mailbox to every other before any thread can write.
static bool open_mailboxes(runtime_t *self, const server_config_t *config, err_t *err)
{
    for (size_t i = 0; i < self->count; i++) {
        actor_t *actor = actor_new(self->seats[i].spec.name, config, false, err);
        if (!actor)
            return false;
        self->seats[i].actor = actor;
        actor->roster = &self->names;
        actor_bind(actor);
        for (size_t earlier = 0; earlier < i; earlier++)
            actor_connect(actor, self->seats[earlier].spec.name);
    }
    return true;
}

static bool start_threads(runtime_t *self, err_t *err)
{
    for (size_t i = 0; i < self->count; i++) {
        self->threads[i] = zactor_new(thread_main, &self->seats[i]);
        bool failed = zsock_wait(self->threads[i]) == 1;
        handoff_take(&self->seats[i]);
        if (failed)
            return err_set(err, "%s", self->seats[i].failure.text);
    }
    return true;
}

runtime_t *runtime_new(const server_config_t *config, const actor_spec_t *actors, size_t count,
                       err_t *err)
{
    static bool prepared;
    if (!prepared) {
        zsys_handler_set(NULL);
        zsys_set_max_sockets(0);
        prepared = true;
    }
    runtime_t *self = xcalloc(1, sizeof *self);
    self->count = count + 2;
    self->seats = xcalloc(self->count, sizeof *self->seats);
    self->threads = xcalloc(self->count, sizeof *self->threads);
    self->seats[0].spec = (actor_spec_t){ACTOR_MONITOR, &monitor_actor, &self->names};
    for (size_t i = 0; i < count; i++) {
        self->seats[i + 1].spec = actors[i];
        strv_add(&self->names, actors[i].name);
    }
    self->seats[count + 1].spec = (actor_spec_t){ACTOR_WATCHDOG, &watchdog_actor, &self->names};
    if (!open_mailboxes(self, config, err) || !start_threads(self, err))
        runtime_destroy(&self);
    return self;
}

void runtime_destroy(runtime_t **runtime)
{
    runtime_t *self = *runtime;
    if (!self)
        return;
    for (size_t i = self->count; i-- > 0;) {
        if (self->threads[i])
            zactor_destroy(&self->threads[i]);
        else
            actor_destroy(&self->seats[i].actor);
        handoff_take(&self->seats[i]);
    }
    strv_free(&self->names);
    free(self->seats);
    free(self->threads);
    free_at(runtime);
}
