// An actor: a thread with an event loop, an address, and state that nothing else touches.
//
// All of an actor's callbacks run on its own thread, one at a time, and none may block; slow work
// goes to a worker (worker.h). No callback is ever run from inside the call that registered it.
#pragma once

#include <czmq.h>
#include <ev.h>

#include "actors/runtime/hash_table.h"
#include "base/clock.h"
#include "base/err.h"
#include "proto/errors.h"
#include "proto/message.h"
#include "proto/metrics.h"
#include "proto/server_config.h"

// The deadline for what an actor answers at once, and for what may build, copy or boot.
#define TIMEOUT_QUICK_MS (10 * SECOND_MS)
#define TIMEOUT_SLOW_MS (180 * MINUTE_MS)
// For what runs a project's hooks: more than an image, a clone and two hooks at their longest.
#define TIMEOUT_HOOKS_MS (MINUTE_MS * 60 * 24 * 3)
// For a request that lasts until it is cancelled.
#define TIMEOUT_NEVER_MS (MINUTE_MS * 60 * 24 * 365 * 100)

typedef struct actor actor_t;
typedef struct request request_t; // a question that we owe an answer
typedef struct ask ask_t;         // a question that we put

typedef struct {
    // Returns the actor's state, or NULL to stop the server from starting. It may block.
    void *(*create)(actor_t *actor, const void *arguments, err_t *err);
    // Takes one message, and returns false if it is of a type that this actor does not take.
    // For an event, `request` is NULL and the message lasts for the call. Otherwise it lasts
    // until the end of the callback that answers the request.
    bool (*handle)(void *self, request_t *request, msg_t *msg);
    // Optional: adds samples with metrics_add(), beside those that the runtime has of any actor.
    void (*measure)(void *self, json_t *samples);
    // Optional: the server is ending, so take no more work from outside.
    void (*stop)(void *self);
    // By now every worker is done and every ask has ended. Open requests are failed afterwards.
    void (*destroy)(void *self);
} actor_class_t;

// One line of the switch in a `handle` function.
#define ON(name, handler)                                                                          \
    case MSG_##name:                                                                               \
        handler(self, request, MSG_AS(name, msg));                                                 \
        return true

struct ev_loop *actor_loop(const actor_t *actor);
const server_config_t *actor_config(const actor_t *actor);
// The names of the actors that the runtime was given. Not for a worker.
const strv_t *actor_roster(const actor_t *actor);
// The samples with which this actor would answer `metrics_get`.
json_t *actor_measure(actor_t *actor);

// Sends an event. If the receiver is gone or its queue is full, the event is dropped and logged.
void actor_tell(actor_t *actor, const char *to, const msg_t *msg);
// Shows a message to the monitor's readers, if there are any, and to nobody else.
void actor_note(actor_t *actor, const msg_t *msg);

// Gets either the reply or, if that is NULL, the error. Both last for the call.
typedef void answer_fn(void *context, msg_t *reply, const err_t *err);
typedef void progress_fn(void *context, msg_t *progress);

// Sends a request. `on_answer`, which may be NULL, is called exactly once unless the ask is
// cancelled, and the ask is gone by then. At the deadline the receiver is told to cancel.
ask_t *actor_ask(actor_t *actor, const char *to, const msg_t *msg, int64_t timeout_ms,
                 answer_fn *on_answer, void *context);
void ask_on_progress(ask_t *ask, progress_fn *on_progress);
// Withdraws a request, if `*ask` is one. No callback follows.
void ask_cancel(ask_t **ask);

// Each request gets exactly one of these three, cancelled or not, which also releases it.
// They do nothing to a NULL request.
void request_reply(request_t *request, const msg_t *reply);
void request_fail(request_t *request, int code, const char *format, ...) PRINTF_LIKE(3, 4);
void request_error(request_t *request, const err_t *err);

// Sends an interim message of any type, usually `progress`.
void request_progress(request_t *request, const msg_t *progress);
// The asker has withdrawn, or its deadline has passed; whatever we answer is dropped.
bool request_cancelled(const request_t *request);
void request_on_cancel(request_t *request, void (*on_cancel)(void *context), void *context);
msg_t *request_message(const request_t *request);
// Puts what this callback sends next on the trace of a request that it is taking up again.
void request_resume(request_t *request);
