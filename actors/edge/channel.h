// The connection that the server holds to an agent's port 1026: envelopes both ways, opened with a
// health request, and opened again for as long as the channel exists.
#pragma once

#include <ev.h>

#include "actors/edge/dial.h"
#include "base/strv.h"
#include "proto/envelope.h"

typedef struct channel channel_t;

// None of these may destroy the channel.
typedef struct {
    void (*opened)(void *context);
    void (*received)(void *context, const envelope_t *envelope);
    void (*skipped)(void *context); // an envelope too large for the bus
    void (*lost)(void *context);    // only after `opened`
    // The agent has been silent for `silence_ms`, or has been heard from again.
    void (*silence)(void *context, bool silent);
} channel_events_t;

// `name` is the shed's, for the log. `extensions` are those that the agent is to enable. They
// and `endpoint` must outlive the channel.
channel_t *channel_new(struct ev_loop *loop, const char *name, const endpoint_t *endpoint,
                       const strv_t *extensions, int64_t silence_ms, const channel_events_t *events,
                       void *context);
void channel_destroy(channel_t **channel);

bool channel_is_open(const channel_t *channel);
// Somebody is waiting: for a while, try to connect often.
void channel_hurry(channel_t *channel);
// False if the channel is not open, or the guest has left too much unread.
bool channel_send(channel_t *channel, const envelope_t *envelope);
// The same for an envelope that is encoded already, and fits a frame.
bool channel_send_encoded(channel_t *channel, const char *text, size_t length);
// While it is held, nothing is received, which in the end slows the guest.
void channel_hold(channel_t *channel, bool held);
