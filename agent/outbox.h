// Messages from this guest to the bus: those that wait for room on the channel, and the requests
// that wait for their responses.
#pragma once

#include "agent/link.h"
#include "proto/envelope.h"

typedef struct post post_t;

// With `err`, the post has failed. Otherwise `response` holds the envelope that answers a request,
// or is NULL for an event, which has been sent. The post is gone by then.
typedef void post_fn(void *context, const frame_t *response, const err_t *err);

// Returns NULL if `on_end` has been called already. `on_end` must not post or cancel.
post_t *outbox_post(const envelope_t *envelope, int64_t timeout_ms, post_fn *on_end, void *context);
// No callback follows.
void outbox_cancel(post_t *post);

// The rest is for the channel.
void outbox_open(link_t *link);
// Fails every post with `code`.
void outbox_close(int code, const char *why);
// Sends as much as the link now has room for.
void outbox_pump(void);
// Ends the request that `response`, which came in `frame`, answers, if it still waits.
void outbox_receive(const envelope_t *response, const frame_t *frame);
