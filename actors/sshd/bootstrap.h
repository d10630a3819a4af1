// A session of the user _bootstrap, whose only use is to print a new token for the client's key.
#pragma once

#include "actors/sshd/login.h"
#include "actors/sshd/pump.h"

pump_t *bootstrap_open(const login_t *login, ssh_channel channel);
