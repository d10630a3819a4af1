// /init of a VM's initramfs: the steps that only a machine with its own kernel needs.
#pragma once

// On failure it prints "SHED-INIT-NN: reason" on the console and powers off.
_Noreturn void boot_run(void);
