// Watches the helpers that a shed can run on without, such as its network's. The loss of one is
// told to the sheds actor and stops nothing, since the guest may hold unsaved work.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/vmm/instance.h"

typedef struct aides aides_t;

// `name` is borrowed.
aides_t *aides_watch(actor_t *actor, const char *name, const instance_t *instance);
void aides_destroy(aides_t **aides);
