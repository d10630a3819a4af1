// A guest's heartbeats on their way to the sheds actor: checked, and no more than a few a second.
#pragma once

#include "actors/runtime/actor.h"

typedef struct heartbeat heartbeat_t;

// `shed` must outlive it.
heartbeat_t *heartbeat_new(actor_t *actor, const char *shed);
void heartbeat_destroy(heartbeat_t **heartbeat);
// Of those that come too soon, the last is passed on late.
void heartbeat_take(heartbeat_t *heartbeat, const char *payload);
