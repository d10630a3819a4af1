// One HTTP request and its response, as a route's handler sees it.
//
// A handler gets the request whole. It ends by answering, or by asking an actor, whose answer then
// does the same. If the client leaves first, the ask is withdrawn and no callback follows.
#pragma once

#include "actors/runtime/actor.h"
#include "base/json.h"

typedef struct exchange exchange_t;
typedef void reply_fn(exchange_t *exchange, msg_t *reply);

const server_config_t *exchange_config(const exchange_t *exchange);
const char *exchange_default_backend(const exchange_t *exchange);
// The decoded path segment that the route's `index`th {placeholder} matched.
const char *exchange_parameter(const exchange_t *exchange, size_t index);
const char *exchange_header(const exchange_t *exchange, const char *name);
// The first value of a query key, decoded, or NULL. The caller frees it.
char *exchange_query(const exchange_t *exchange, const char *key);
// Adds every value of a query key, decoded. One without "=" is "".
void exchange_query_all(const exchange_t *exchange, const char *key, strv_t *values);
const buf_t *exchange_body(const exchange_t *exchange);
// Says who the client has proved to be, for the audit log. Never pass the token itself.
void exchange_identify(exchange_t *exchange, const char *identity);
// NULL until then.
const char *exchange_identity(const exchange_t *exchange);

// If the client accepts server-sent events, it gets the next ask's progress as `progress` events,
// and the answer as `complete` or `error`. A 400 that comes before any progress stays a plain one.
void exchange_offer_progress(exchange_t *exchange);
// A failure is answered with its error; a reply goes to `on_reply`.
void exchange_ask(exchange_t *exchange, const char *to, const msg_t *msg, int64_t timeout_ms,
                  reply_fn *on_reply);

// Call before asking what only the guest of the shed in the first parameter can answer. If too many
// requests wait for that guest already, it answers so and returns false.
bool exchange_wait_for_guest(exchange_t *exchange);

// How one of several asks ended.
typedef struct {
    char *label;
    msg_t *reply; // NULL if it failed
    err_t err;
} outcome_t;
// The outcomes are in the order of their asks and end with NULL. They last for the call.
typedef void gathered_fn(exchange_t *exchange, const outcome_t *const *outcomes);

// For asks that run side by side, or whose failure is not simply the answer: scatter any number,
// then gather. The callback comes when all have ended, which is at once if there were none.
void exchange_scatter(exchange_t *exchange, const char *label, const char *to, const msg_t *msg,
                      int64_t timeout_ms);
void exchange_gather(exchange_t *exchange, gathered_fn *on_gathered);

bool exchange_accepts_events(const exchange_t *exchange);
// An ask that only a failure ends, whose progress goes to `on_news`.
void exchange_watch(exchange_t *exchange, const char *to, const msg_t *msg, reply_fn *on_news);
// Sends an event of a watch. If the client has fallen far behind, the stream ends instead.
void exchange_event(exchange_t *exchange, const char *name, const json_t *data);

// Call before the ask that leads to an upgrade: from then on, a client that ends its direction
// has not left. If this connection cannot be upgraded, it answers so and returns false.
bool exchange_expect_upgrade(exchange_t *exchange);
// Answers 101, and has the splicer join the connection to `fd`, which it takes.
void exchange_upgrade(exchange_t *exchange, const char *protocol, int fd);

// Makes the client the namespace's listener, and streams its messages until the client leaves.
void exchange_subscribe(exchange_t *exchange, const char *namespace);

// `body` may be NULL.
void exchange_answer(exchange_t *exchange, int status, const json_t *body);
void exchange_error(exchange_t *exchange, const err_t *err);
void exchange_fail(exchange_t *exchange, int code, const char *format, ...) PRINTF_LIKE(3, 4);
