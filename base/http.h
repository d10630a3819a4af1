// A blocking HTTP client over libcurl. It follows no redirect and uses no proxy unless asked to.
#pragma once

#include <stdint.h>

#include "base/buf.h"
#include "base/pin.h"

// Takes any certificate, so that its fingerprint can be shown to someone who knows better.
#define HTTP_PIN_ANY "any"

typedef enum {
    HTTP_ANSWERED,    // with any status
    HTTP_UNREACHABLE, // no connection was made, so nothing was sent
    HTTP_TIMED_OUT,
    HTTP_BROKEN,    // cut short, too large, or not HTTP
    HTTP_STOPPED,   // by one of the request's callbacks
    HTTP_UNTRUSTED, // the server's certificate or host key is not the pinned one; nothing was sent
    HTTP_DENIED,    // no token was to be had
} http_outcome_t;

typedef struct {
    const char *method, *url;
    const char *unix_socket;    // if set, dialled in place of the URL's host
    const char *const *headers; // "Name: value"; may be NULL
    const char *body;           // NULL for none
    // For https: the only certificate to accept. NULL leaves it to the system's authorities.
    const char *pin;
    bool proxied; // go through the proxy that the environment names, if any
    int64_t connect_timeout_ms;
    int64_t timeout_ms; // for the whole exchange; 0 for none
    size_t body_limit;  // the most that is collected of a response
    // A successful response of this media type goes to `on_data` as it arrives, without a limit,
    // instead of being collected. Returning false hangs up.
    const char *stream_type;
    void (*on_open)(void *context); // if set, told when such a response's headers have come
    bool (*on_data)(void *context, const char *bytes, size_t length);
    // Asked at least ten times a second. Returning true hangs up.
    bool (*cancelled)(void *context);
    // If not 0, and the request is alone, `cancelled` is instead asked once a second and as soon as
    // this is readable.
    int cancel_fd;
    void *context;
} http_request_t;

typedef struct {
    http_outcome_t outcome;
    int status;    // 0 if none arrived
    bool streamed; // the body went to `on_data`
    buf_t body;
    cert_pin_t seen; // if the request had a pin and made a new connection
    err_t err;       // the bare cause, unless the outcome is HTTP_ANSWERED
} http_response_t;

// Makes `count` requests at once and fills as many responses, whose bodies the caller frees.
void http_exchange(const http_request_t *requests, http_response_t *responses, size_t count);

// Keeps connections open from one exchange to the next. One thread may use it at a time.
typedef struct http_client http_client_t;

http_client_t *http_client_new(void);
void http_client_destroy(http_client_t **client);
void http_client_exchange(http_client_t *client, const http_request_t *requests,
                          http_response_t *responses, size_t count);
