// A channel that carries one connection to or from the guest, byte for byte. Each forward lives as
// long as the pump that is returned.
#pragma once

#include "actors/sshd/listeners.h"
#include "actors/sshd/pump.h"

// -L, -D and -W. Takes the client's request, and answers it once the guest's port has.
pump_t *forward_to_guest(const login_t *login, ssh_message open);
// -R and -A. Claims a connection that waits in the guest, and opens a channel for it.
pump_t *forward_from_guest(const login_t *login, const caller_t *caller);
