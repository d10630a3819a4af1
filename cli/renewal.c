#include "cli/renewal.h"

#include <pthread.h>
#include <stdatomic.h>

struct renewal {
    struct ev_loop *loop;
    pass_t *pass;
    renewed_fn *done;
    void *context;
    ev_async finished;
    atomic_bool cancelled;
    bool running, threaded;
    pthread_t thread;
    // The thread's, until it is joined.
    char *refused, *token;
    http_outcome_t outcome;
    err_t err;
};

static bool is_cancelled(void *context)
{
    const renewal_t *self = context;
    return self->cancelled;
}

static void *run(void *context)
{
    renewal_t *self = context;
    proc_watch_t limits = {.cancelled = is_cancelled, .context = self};
    self->outcome = pass_get(self->pass, self->refused, &limits, &self->token, &self->err);
    ev_async_send(self->loop, &self->finished);
    return NULL;
}

// Returns the token.
static char *join(renewal_t *self)
{
    if (self->running && self->threaded)
        pthread_join(self->thread, NULL);
    self->running = false;
    free_at(&self->refused);
    char *token = self->token;
    self->token = NULL;
    return token;
}

static void on_finished(UNUSED struct ev_loop *loop, ev_async *watcher, UNUSED int events)
{
    renewal_t *self = watcher->data;
    autofree char *token = join(self);
    err_t err = self->err;
    self->done(self->context, self->outcome, token, &err);
}

renewal_t *renewal_new(struct ev_loop *loop, pass_t *pass, renewed_fn *done, void *context)
{
    renewal_t *self = xcalloc(1, sizeof *self);
    *self = (renewal_t){.loop = loop, .pass = pass, .done = done, .context = context};
    ev_async_init(&self->finished, on_finished);
    self->finished.data = self;
    ev_async_start(loop, &self->finished);
    return self;
}

void renewal_destroy(renewal_t **renewal)
{
    renewal_t *self = *renewal;
    if (!self)
        return;
    self->cancelled = true;
    free(join(self));
    ev_async_stop(self->loop, &self->finished);
    free_at(renewal);
}

void renewal_start(renewal_t *self, const char *refused)
{
    if (self->running)
        return;
    self->running = true;
    self->refused = xstrdup(refused);
    self->threaded = pthread_create(&self->thread, NULL, run, self) == 0;
    if (!self->threaded)
        run(self);
}
