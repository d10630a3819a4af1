// What the host tells a VM on the kernel's command line.
#pragma once

#include "base/mem.h"

// Each is NULL or 0 if it was not given.
typedef struct {
    const char *name, *id, *upper, *lower;
    const char *modules; // a disk with the kernel's modules, if the image has another kernel's
    int mtu;
    bool shares;      // whether it mounts host directories
    bool pci;         // whether its devices and console are on PCI
    bool chunks;      // whether streams to the host need base/chunks.h
    bool dhcp;        // ip=dhcp
    const char *exit; // "reboot" or "poweroff", if only that ends the machine
    const char *address, *gateway, *netmask, *device, *dns; // from ip=
} cmdline_t;

// Cuts `text` up in place, and points into it.
cmdline_t cmdline_parse(char *text);
// That of the running kernel. In a container it is the host's.
const cmdline_t *cmdline_get(void);
