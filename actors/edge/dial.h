// Opens a connection to a port of a guest's agent without blocking.
#pragma once

#include <ev.h>

#include "base/buf.h"
#include "base/err.h"

typedef struct dial dial_t;

// Where a guest's ports are: behind one socket that takes "CONNECT <port>", or each behind a socket
// of its own, SOCKET-<port>.sock.
typedef struct {
    char *socket;
    bool per_port;
} endpoint_t;

// Gets the connection to own, or -1 and the error. The dial is gone by then.
typedef void dial_fn(void *context, int fd, const char *answer, const err_t *err);

// Connects to `port` and sends `opening`, which is emptied. On the proxy port the agent then says
// "OK" and perhaps more, which is the answer, or "ERR" and the error. Nothing past that is read.
// `done` is never called from inside this call.
dial_t *dial_start(struct ev_loop *loop, const endpoint_t *endpoint, int port, buf_t *opening,
                   dial_fn *done, void *context);
// Gives up, if `*dial` is one. No callback follows.
void dial_cancel(dial_t **dial);
