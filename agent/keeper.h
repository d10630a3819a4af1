// The process that keeps the agent running.
//
// It holds the listening sockets, so a host that dials while the agent restarts only waits. It
// also adopts whatever commands leave behind, and sees to it that none of that delays a shutdown.
#pragma once

#include "agent/serve.h"
#include "base/err.h"

// Starts the keeper, which runs `program` as the agent. Ours of the `listeners` are closed.
bool keeper_start(const char *program, listeners_t *listeners, err_t *err);
