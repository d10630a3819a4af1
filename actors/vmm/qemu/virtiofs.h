// The file servers of a qemu shed: for each share, a virtiofsd under shed-share.
#pragma once

#include "actors/vmm/driver.h"

// Whether a machine that has `count` shares can have another.
bool virtiofs_check(size_t count, err_t *err);
// Each listens on TAG.sock in the machine's folder by the time this returns.
bool virtiofs_start(const machine_t *machine, err_t *err);
