// The qemu backend: a microvm under KVM or emulation, which needs no root.
#pragma once

#include "actors/vmm/driver.h"

extern const driver_t qemu_driver;
