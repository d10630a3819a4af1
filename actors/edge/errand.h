// Connections to a guest that serve one request each: opened and handed over, or, for a short
// command, followed to their end.
#pragma once

#include "actors/edge/dial.h"
#include "actors/runtime/actor.h"

typedef struct errands errands_t;

// Every command gets `env` before its own variables. It must outlive the errands.
errands_t *errands_new(struct ev_loop *loop, const strv_t *env);
void errands_destroy(errands_t **errands);

// Each answers `request`, whose message is the last argument.
void errand_exec(errands_t *errands, request_t *request, const endpoint_t *endpoint,
                 const msg_guest_exec_t *exec);
void errand_proxy(errands_t *errands, request_t *request, const endpoint_t *endpoint,
                  const msg_guest_proxy_t *proxy);
void errand_run(errands_t *errands, request_t *request, const endpoint_t *endpoint,
                const msg_guest_run_t *run);
