// A session channel: one shell, command or subsystem, run by the agent of a shed.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/sshd/pump.h"

// The session lives as long as the pump that is returned, and `shed` must too.
pump_t *session_open(actor_t *worker, transport_t *transport, ssh_channel channel,
                     const char *shed);
