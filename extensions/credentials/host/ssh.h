// The ssh-agent namespace: lists the user's keys and signs with them, through their agent or from
// their key files.
#pragma once

#include "extensions/credentials/host/call.h"

extern const provider_t ssh_provider;

// Chooses between the two, and reads the key files if need be. Call it before any request.
bool ssh_open(const config_t *config, err_t *err);
// "agent-forward" or "local-keys".
const char *ssh_mode_name(void);
