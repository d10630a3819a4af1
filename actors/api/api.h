// The API actor: turns HTTP requests into messages, and answers into responses. It holds no
// state of any shed.
#pragma once

#include "actors/runtime/actor.h"

// Its arguments are the name of the default backend.
extern const actor_class_t api_actor;
