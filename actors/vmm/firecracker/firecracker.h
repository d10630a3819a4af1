// The firecracker backend: a microVM under KVM, on a bridge of the host's. It needs root.
#pragma once

#include "actors/vmm/driver.h"

extern const driver_t firecracker_driver;

// Prepares this host for it, for good, and prints what it does. It can be run again at any time.
bool firecracker_set_up(const backend_config_t *config, err_t *err);
