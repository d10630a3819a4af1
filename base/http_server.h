// A small HTTP/1.1 server on a libev loop, for programs too small to carry libmicrohttpd.
//
// A handler gets each request whole, and answers it at once or whenever it can. Connections are
// kept alive, and one request of each is in progress at a time. The process must ignore SIGPIPE.
#pragma once

#include <ev.h>

#include "base/buf.h"

enum {
    HTTP_HEAD_MAX = 64 * 1024, // bytes of target and headers
    // A connection may idle this long, and has as long to send a request or to take an answer.
    HTTP_PATIENCE_S = 60,
};

typedef struct http_server http_server_t;
typedef struct http_call http_call_t; // a request that is owed an answer

typedef enum {
    HTTP_FAULT_MALFORMED,
    HTTP_FAULT_HEAD_TOO_LARGE,
    HTTP_FAULT_BODY_TOO_LARGE,
    HTTP_FAULT_BUSY, // past connections_max or bodies_max
} http_fault_t;

typedef struct {
    size_t connections_max;
    size_t body_max;   // of one request
    size_t bodies_max; // of all that are still arriving
    void (*handle)(void *context, http_call_t *call);
    // Must answer at once, and not look at the request. The connection is then closed.
    void (*refuse)(void *context, http_call_t *call, http_fault_t fault);
} http_service_t;

// Takes ownership of `listener`, a non-blocking socket. `service` must outlive the server.
http_server_t *http_server_new(struct ev_loop *loop, int listener, const http_service_t *service,
                               void *context);
// Abandons the calls that are open. Not for use inside one of the server's callbacks.
void http_server_destroy(http_server_t **server);

// What these return lasts until the handler returns.
const char *http_call_method(const http_call_t *call);
// As it was sent, still escaped, but without any query.
const char *http_call_path(const http_call_t *call);
// The first header of that name in any case, or NULL.
const char *http_call_header(const http_call_t *call, const char *name);
const buf_t *http_call_body(const http_call_t *call);

// If the client leaves before the answer, `on_abandon` is called and the call is gone. A handler
// that does not answer at once must set it.
void http_call_on_abandon(http_call_t *call, void (*on_abandon)(void *context), void *context);
// Adds a header to the answer. Neither part may hold a line break.
void http_call_add_header(http_call_t *call, const char *name, const char *value);
// Ends the call, and runs no callback. `content_type` is NULL if there is no body.
void http_call_answer(http_call_t *call, int status, const char *content_type, const char *body,
                      size_t length);
