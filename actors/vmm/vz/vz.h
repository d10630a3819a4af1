// The vz backend: Apple's hypervisor, through vfkit.
#pragma once

#include "actors/vmm/driver.h"

extern const driver_t vz_driver;
