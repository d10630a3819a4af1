// Clones a new shed's repository in the guest.
#pragma once

#include "actors/vmm/lifecycle.h"

// Does nothing for a shed without one. It fails with ERR_CLONE_FAILED, unless it was cancelled.
bool clone_repo(lifecycle_t *shed, err_t *err);
