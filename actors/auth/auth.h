// The auth actor: it keeps the allowlist of SSH keys, and mints tokens for the keys on it.
#pragma once

#include "actors/runtime/actor.h"

// Takes no arguments. It runs unless auth.ssh.mode is off.
extern const actor_class_t auth_actor;
