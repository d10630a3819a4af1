// Freezes a VM's upper disk while the host copies it (base/freeze.h).
#pragma once

#include "agent/call.h"

// Joins the call to a holder.
void freezer_start(call_t *call, const char *operand);
