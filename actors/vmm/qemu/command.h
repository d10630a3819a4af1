// QEMU's command line and the guest kernel's, worked out with no I/O.
#pragma once

#include "actors/vmm/driver.h"
#include "actors/vmm/qemu/edition.h"

// Where QEMU must find its ends of the helpers' socket pairs.
enum {
    QEMU_VSOCK_FD = 3,
    QEMU_NET_FD = 4,
};

// What a launch adds to the machine.
typedef struct {
    const char *initrd;
    int mtu;
    bool kvm;
    qemu_edition_t edition;
    const strv_t *jail; // the options that make QEMU give up root, if any
    int64_t tsc_khz;    // the host's; needed only without KVM
} qemu_run_t;

// Adds the program and its arguments to `argv`. The serial console is QEMU's stdout.
void qemu_command(const machine_t *machine, const qemu_run_t *run, strv_t *argv);
