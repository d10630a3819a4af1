// The SSH actor: it listens, owns the host key, and gives each connection to a worker.
#pragma once

#include "actors/runtime/actor.h"

// Takes no arguments.
extern const actor_class_t sshd_actor;
