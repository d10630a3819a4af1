// Opens a connection to a port of a guest's agent without blocking.
#pragma once

#include <ev.h>

#include "base/buf.h"
#include "base/err.h"

typedef struct dial dial_t;

// Gets the connection to own, or -1 and the error. The dial is gone by then.
typedef void dial_fn(void *context, int fd, const err_t *err);

// Connects to `socket`, asks it for `port`, and sends `opening`, which is emptied. Nothing past
// the handshake is read. `done` is never called from inside this call.
dial_t *dial_start(struct ev_loop *loop, const char *socket, int port, buf_t *opening,
                   dial_fn *done, void *context);
// Gives up, if `*dial` is one. No callback follows.
void dial_cancel(dial_t **dial);
