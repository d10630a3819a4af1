// What this machine offers QEMU.
#pragma once

#include <stdint.h>

#include "base/err.h"

// Fails on a processor that the driver has no machine for.
bool qemu_host_supported(err_t *err);
// Whether a stock kernel would boot under KVM, for this user.
bool qemu_host_kvm_usable(err_t *err);
// Decides between KVM and emulation. `accel` is "auto", "kvm" or "tcg"; only "kvm" can fail.
bool qemu_host_choose_kvm(const char *accel, bool *kvm, err_t *err);
// The rate of the time stamp counter, which an emulated guest reads as its own. The first call
// takes 20 ms.
int64_t qemu_host_tsc_khz(void);
