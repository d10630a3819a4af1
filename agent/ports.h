// The TCP ports on which something in the guest listens, and which CONNECT can reach.
#pragma once

#include "agent/call.h"

// The commands PORTS and WATCH-PORTS.
void ports_list(call_t *call, const char *operand);
void ports_watch(call_t *call, const char *operand);
