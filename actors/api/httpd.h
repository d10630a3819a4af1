// libmicrohttpd, driven from the actor's loop. What httpd.c, exchange.c and stream.c share.
#pragma once

#include <microhttpd.h>

#include "actors/api/exchange.h"
#include "actors/api/origin.h"
#include "actors/api/routes.h"
#include "actors/api/sockets.h"
#include "actors/api/tokens.h"
#include "base/seats.h"

typedef struct {
    actor_t *actor;
    const char *default_backend;
    struct MHD_Daemon *daemon;
    ev_io listener, ready;
    sockets_t sockets;
    ev_timer timeout, accept_pause;
    zlistx_t *exchanges;
    seats_t *seats;
    strv_t names;     // that a Host header may have
    json_t *requests; // samples that count them
    tokens_t *tokens;
} httpd_t;

typedef struct {
    peer_t peer;
    char *identity, *action, *target;
    json_t *detail;
    const route_t *route;
    bool audited; // whatever its result
    bool told;
} trail_t;

typedef struct gather gather_t;
typedef struct subscription subscription_t;

struct exchange {
    httpd_t *httpd;
    void *place; // in httpd's list
    struct MHD_Connection *connection;
    trail_t trail;
    grant_t caller; // all "" without a token
    bool trusted;   // or else its body is thrown away
    strv_t parameters;
    buf_t body;
    size_t received; // more than the body holds, if that was too large
    bool dispatched, suspended, client_gone;
    ev_io hangup;

    ask_t *ask;
    reply_fn *on_reply;
    bool wants_progress, waits_for_guest;
    gather_t *gather;
    subscription_t *subscription;

    struct MHD_Response *response; // made, and not yet given to the library
    int status;

    bool http_1_0, upgrading, handed_over;
    int far_end; // what an upgraded connection is joined to

    bool streaming, stream_ended;
    buf_t events; // not yet taken by the library
    ev_timer keepalive;
};

// httpd.c
// Has the library run soon; resuming a connection does not wake it by itself.
void httpd_wake(httpd_t *httpd);

// admission.c
// Whether a new connection may come in. A refusal is audited.
bool admission_check(httpd_t *httpd, const peer_t *peer, err_t *err);
const peer_t *admission_peer(struct MHD_Connection *connection);
// The library's callbacks.
void admission_on_connection(void *httpd, struct MHD_Connection *connection, void **slot,
                             enum MHD_ConnectionNotificationCode what);
void *admission_on_request_line(void *httpd, const char *uri, struct MHD_Connection *connection);
// The later stages of a request. If its headers are unwelcome, the first answers and returns false.
bool admission_on_headers(exchange_t *exchange);
void admission_on_whole(struct MHD_Connection *connection);
void admission_on_completed(struct MHD_Connection *connection, bool had_headers);

// trail.c; of a request's outcomes, only the first is audited
void trail_begin(exchange_t *exchange, const char *method, const char *path);
void trail_route(exchange_t *exchange, const route_t *route);
void trail_succeeded(exchange_t *exchange);
void trail_failed(exchange_t *exchange, int code);
void trail_end(exchange_t *exchange);

// exchange.c
enum MHD_Result exchange_on_request(void *httpd, struct MHD_Connection *connection, const char *url,
                                    const char *method, const char *version, const char *upload,
                                    size_t *upload_size, void **slot);
void exchange_on_completed(void *httpd, struct MHD_Connection *connection, void **slot,
                           enum MHD_RequestTerminationCode why);
void exchange_set_response(exchange_t *exchange, int status, struct MHD_Response *response);
// Takes the connection out of the library's hands, and watches for the client to leave.
void exchange_suspend(exchange_t *exchange);
void exchange_resume(exchange_t *exchange);
int exchange_socket(const exchange_t *exchange);
// Withdraws whatever was asked for the client, and has the library close its connection.
void exchange_abandon(exchange_t *exchange);

// gate.c
// Whether the caller is trusted. If it may not use the route either, the refusal has been answered.
bool gate_admit(exchange_t *exchange, const char *method, const char *url);
// The actor's `handle`.
bool gate_handle(void *httpd, request_t *request, msg_t *msg);

// gather.c
// Withdraws the asks that are still open, if `*gather` is one.
void gather_destroy(gather_t **gather);

// subscription.c
// The library has taken every event.
void subscription_drained(subscription_t *subscription);
// Tells the bus actor what was taken, which it would otherwise count as lost. Takes NULL too.
void subscription_settle(subscription_t *subscription);
// Frees the namespace, if `*subscription` is one.
void subscription_destroy(subscription_t **subscription);

// stream.c
// Sends one event, beginning the stream if need be.
void stream_send(exchange_t *exchange, const char *name, const json_t *data);
// The same for JSON that is text already.
void stream_send_line(exchange_t *exchange, const char *name, const char *data);
// Sends a comment unless something else waits to be sent, beginning the stream if need be.
void stream_keep_alive(exchange_t *exchange);
void stream_end(exchange_t *exchange);
