// The config.json that runc is given.
#pragma once

#include <jansson.h>

#include "actors/vmm/container/supervisor/cgroups.h"
#include "actors/vmm/container/supervisor/plan.h"
#include "actors/vmm/container/supervisor/spaces.h"

// It names the namespaces by their descriptors in process 1, the warden.
json_t *bundle_config(const plan_t *plan, const spaces_t *spaces, const cgroups_t *cgroups,
                      bool guarded);
