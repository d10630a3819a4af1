// A session channel: one shell, command or subsystem, run by the agent of a shed.
#pragma once

#include "actors/sshd/login.h"
#include "actors/sshd/pump.h"

// The session lives as long as the pump that is returned.
pump_t *session_open(const login_t *login, ssh_channel channel);
