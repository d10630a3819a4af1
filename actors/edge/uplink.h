// One guest's messages on their way to the bus actor: checked, stamped, and at most a window ahead.
#pragma once

#include "actors/edge/channel.h"
#include "actors/runtime/actor.h"

typedef struct uplink uplink_t;

// It holds `channel` up while the window is full. All the arguments must outlive it.
uplink_t *uplink_new(actor_t *actor, channel_t *channel, const char *shed, const char *backend);
void uplink_destroy(uplink_t **uplink);

void uplink_forward(uplink_t *uplink, const envelope_t *envelope);
// Has a message counted as dropped.
void uplink_refuse(uplink_t *uplink, const char *reason);
// The channel has ended, and with it every wait for a response in the guest.
void uplink_break(uplink_t *uplink);
