// The actors that keep sheds: one that knows them all by name, and a manager for each backend.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/vmm/driver.h"

typedef struct {
    const driver_t *const *drivers; // ends with NULL
    const driver_t *detected;       // what "detect" means on this host
    const driver_t *fallback;       // for a create that names no backend
} backends_t;

const driver_t *backends_find(const backends_t *backends, const char *name);

// Its arguments are a backends_t.
extern const actor_class_t sheds_actor;
// Its arguments are a driver_t.
extern const actor_class_t manager_actor;
