// The audit actor: turns each `audit` event into a line of JSON in the state directory's audit.log.
#pragma once

#include "actors/runtime/actor.h"

// Takes no arguments.
extern const actor_class_t audit_actor;
