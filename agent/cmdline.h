// What the host tells a VM on the kernel's command line.
#pragma once

#include "base/mem.h"

// Each is NULL or 0 if it was not given.
typedef struct {
    const char *name, *id, *upper, *lower;
    int mtu;
    bool shares;                                            // whether it has virtiofs devices
    const char *address, *gateway, *netmask, *device, *dns; // from ip=
} cmdline_t;

// Cuts `text` up in place, and points into it.
cmdline_t cmdline_parse(char *text);
