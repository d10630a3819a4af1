// The SSH actor: it listens, owns the host key, and gives each connection to a worker.
#pragma once

#include "actors/runtime/actor.h"

// How long a client has, from when it connects. They are the actor's arguments, or NULL for the
// usual ones.
typedef struct {
    int64_t greeting_ms, login_ms;
} sshd_deadlines_t;

extern const actor_class_t sshd_actor;
