// What every VM boots with, whichever hypervisor runs it.
#pragma once

#include "actors/vmm/driver.h"

#define BOOT_AGENT "shed-agent"

// The path of the machine's initramfs: the image's own, or else ours, which is written now.
char *boot_initrd(const machine_t *machine, err_t *err);
// Adds what the guest's init reads on the kernel's line, but for ip=. `mtu` may be 0.
void boot_add_words(const machine_t *machine, int mtu, strv_t *words);
