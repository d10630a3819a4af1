// Process 1 of a PID and a mount namespace that enclose the container, runc and shed-net.
//
// However the warden ends, the kernel kills all of them, drops the mounts and runc's state, and so
// frees the loop devices. The warden in turn is killed when the supervisor ends.
#pragma once

#include "actors/vmm/container/supervisor/cgroups.h"
#include "actors/vmm/container/supervisor/plan.h"

// Runs the container until it powers off. `supervisor` becomes readable if that process exits.
bool warden_run(const plan_t *plan, const cgroups_t *cgroups, int supervisor, err_t *err);
