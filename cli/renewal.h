// Gets a token for an event loop, which must not wait while ssh runs.
#pragma once

#include <ev.h>

#include "extensions/sdk/pass.h"

typedef struct renewal renewal_t;

// `token` is NULL unless the outcome is HTTP_ANSWERED. The renewal may be started again from here.
typedef void renewed_fn(void *context, http_outcome_t outcome, const char *token, const err_t *err);

renewal_t *renewal_new(struct ev_loop *loop, pass_t *pass, renewed_fn *done, void *context);
// No callback follows.
void renewal_destroy(renewal_t **renewal);
// Asks for a token other than `refused`, which may be NULL, unless one is being fetched already.
void renewal_start(renewal_t *renewal, const char *refused);
