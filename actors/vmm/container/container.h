// The container backend: a shed under runc, on the host's own kernel.
#pragma once

#include "actors/vmm/driver.h"

extern const driver_t container_driver;
