// Gives a running guest the bundled extensions that the server enables.
#pragma once

#include "actors/vmm/lifecycle.h"

// They are usable on return. A failure is a warning, as the shed works without them.
void extend_guest(lifecycle_t *shed, int64_t timeout_ms);
