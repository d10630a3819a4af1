// The edge actor: makes every connection to a guest, and trusts nothing that comes back.
#pragma once

#include "actors/runtime/actor.h"

extern const actor_class_t edge_actor;
