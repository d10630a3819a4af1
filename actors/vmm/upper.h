// The steps that copy, replace or expire a shed's disk. Like those of lifecycle.h they run on a
// worker, when their turn in the shed's queue has come.
#pragma once

#include "actors/vmm/lifecycle.h"

// Copies the disk to the new file `shed->disk`, unflushed. A running shed's is frozen meanwhile.
bool upper_copy(lifecycle_t *shed, err_t *err);

// These two destroy the disk, and so fail with ERR_SHED_NOT_STOPPED if the shed has been used
// since `shed->used_at`, where that is set.

// Moves the flushed file `shed->disk` into the disk's place, or without one an empty disk.
bool upper_replace(lifecycle_t *shed, err_t *err);
// Deletes the shed.
bool upper_prune(lifecycle_t *shed, err_t *err);
