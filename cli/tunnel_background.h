// A tunnel in a process of its own, which is this program run again as `shed tunnels serve`.
#pragma once

#include "cli/cli.h"
#include "cli/tunnel.h"
#include "cli/tunnel_state.h"

extern const args_command_t tunnel_serve_command;

// Returns once it listens and is in the state, which must be open for editing.
bool tunnel_background_start(const cli_t *cli, tunnel_state_t *state, const tunnel_spec_t *spec,
                             const char *label, err_t *err);
// The caller frees it.
char *tunnel_background_log(const char *shed);
