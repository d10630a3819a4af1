// The disks actor: snapshots, forks, and accounting for and reclaiming space.
//
// It has no state. Each request runs on a worker, which reads the files as they are, and asks the
// sheds actor for whatever touches a shed, so that this takes its turn in the shed's queue.
#pragma once

#include "actors/runtime/actor.h"

extern const actor_class_t disks_actor;
