// The store actor: turns an image's name or digest into files that a shed can boot from.
#pragma once

#include "actors/runtime/actor.h"

// Its arguments are the path of the program that builds `base`, or NULL for shed's own.
extern const actor_class_t store_actor;
