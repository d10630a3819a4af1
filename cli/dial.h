// GET requests to a server from an event loop, which can hand over their connection.
//
// Every connection of a tunnel is made here. To a server in secure mode it is one end of a socket
// pair, which the dialer relays over TLS for as long as it exists.
#pragma once

#include <ev.h>

#include "base/buf.h"
#include "base/json.h"
#include "proto/client_config.h"

typedef struct dialer dialer_t;

typedef enum {
    DIAL_JSON,    // a JSON object
    DIAL_EVENTS,  // server-sent events, unchunked
    DIAL_UPGRADE, // the Connect API's raw stream
} dial_kind_t;

typedef struct {
    const err_t *err;   // NULL on success; has the server's code if it refused
    int status;         // 0 if the server gave none
    const json_t *body; // for DIAL_JSON
    int fd;             // for the others, now the callback's to close
    const buf_t *early; // what has been read from `fd` already
} dial_result_t;

typedef void dial_fn(void *context, const dial_result_t *result);

// Looks up the server's addresses, which may block. The server must outlive the dialer.
dialer_t *dialer_new(struct ev_loop *loop, const client_server_t *server, err_t *err);
// Ends each request that is under way with ERR_CANCELLED.
void dialer_destroy(dialer_t **dialer);
// `path` follows "/api/". `done` is called exactly once, and never from within this call.
void dialer_get(dialer_t *dialer, dial_kind_t kind, const char *path, dial_fn *done, void *context);
