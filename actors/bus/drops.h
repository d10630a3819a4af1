// Counts the messages that were not delivered, and reports them at a bounded rate.
#pragma once

#include "actors/runtime/actor.h"

typedef struct drops drops_t;

drops_t *drops_new(actor_t *actor);
void drops_destroy(drops_t **drops);
int64_t drops_total(const drops_t *drops);
// `shed` and `namespace` are NULL if they are not known.
void drops_add(drops_t *drops, const char *shed, const char *namespace, const char *reason,
               int64_t count);
