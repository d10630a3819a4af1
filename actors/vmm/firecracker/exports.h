// The file servers of a firecracker shed: for each share, a diod under shed-share, on a port of the
// bridge's address.
#pragma once

#include "actors/vmm/driver.h"

// Whether the programs for them are installed.
bool exports_check(size_t count, err_t *err);
// Gives each share its `address`, which only this machine can call, and only once.
bool exports_start(const machine_t *machine, err_t *err);
