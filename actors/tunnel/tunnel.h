// The tunnel actor, or splicer: relays the Connect API's streams, and follows sheds' ports.
#pragma once

#include "actors/runtime/actor.h"

extern const actor_class_t tunnel_actor;
