// The bus actor: who listens on each namespace, and the messages that wait for them.
#pragma once

#include "actors/runtime/actor.h"

extern const actor_class_t bus_actor;
