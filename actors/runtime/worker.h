// A worker: a thread that an actor starts for one job, where code may block.
//
// It is an actor in small, with an address and an event loop of its own, so it can ask and tell.
// It takes no requests. The job belongs to the worker from worker_start() until `done` is called.
#pragma once

#include "actors/runtime/actor.h"

typedef struct worker worker_t; // the parent's handle

typedef struct {
    void (*run)(actor_t *worker, void *job);     // on the worker's thread
    void (*done)(void *context, void *job);      // on the parent's, once; the handle is gone
    void (*progress)(void *context, msg_t *msg); // on the parent's; optional
} worker_class_t;

// For the parent. NULL when the limit of workers is reached, or the server is ending.
worker_t *worker_start(actor_t *parent, const worker_class_t *class, void *job, void *context,
                       err_t *err);
// Asks the worker to give up. The server's end does that to every worker, and waits for them.
void worker_cancel(worker_t *worker);

// For the worker. Asks and waits, running its loop; progress is passed on to the parent. Returns
// the reply, to be destroyed, or NULL. It fails with ERR_CANCELLED once the worker is cancelled.
msg_t *worker_call(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms,
                   err_t *err);
// worker_call(), but progress goes to `on_progress`, which may pass it on with worker_report().
msg_t *worker_follow(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms,
                     progress_fn *on_progress, void *context, err_t *err);
// worker_call() for a request whose reply says nothing.
bool worker_do(actor_t *worker, const char *to, const msg_t *msg, int64_t timeout_ms, err_t *err);
// Makes the worker_call() in progress fail; for a watcher on the worker's loop.
void worker_interrupt(actor_t *worker);
// Looks for a cancel without waiting. Not for use inside a callback of the worker's loop.
bool worker_cancelled(actor_t *worker);
// For a worker that runs its loop itself.
void worker_on_cancel(actor_t *worker, void (*on_cancel)(void *context), void *context);
// From here on cancels are ignored, as what follows must be finished.
void worker_shield(actor_t *worker);

// Sends the parent any message as progress, or a `progress` with this text.
void worker_report(actor_t *worker, const msg_t *msg);
void worker_say(actor_t *worker, const char *format, ...) PRINTF_LIKE(2, 3);
void worker_warn(actor_t *worker, const char *format, ...) PRINTF_LIKE(2, 3);
