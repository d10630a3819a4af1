// One guest's connections that serve one request each: opened and handed over, or, for a short
// command, followed to their end.
#pragma once

#include "actors/edge/dial.h"
#include "actors/runtime/actor.h"
#include "base/chunks.h"

typedef struct errands errands_t;

// All the arguments must outlive the errands.
errands_t *errands_new(actor_t *actor, chunks_t *chunks, const char *shed,
                       const endpoint_t *endpoint);
// Fails the requests that still wait.
void errands_destroy(errands_t **errands);
// Only that.
void errands_fail(errands_t *errands, int code, const char *why);

// Each answers `request`, whose message is the last argument.
void errand_exec(errands_t *errands, request_t *request, const msg_guest_exec_t *exec);
void errand_proxy(errands_t *errands, request_t *request, const msg_guest_proxy_t *proxy);
void errand_run(errands_t *errands, request_t *request, const msg_guest_run_t *run);
