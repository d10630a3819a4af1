// A VM's network interfaces.
#pragma once

#include "agent/cmdline.h"
#include "base/err.h"

// Brings up the loopback, and the card if the command line gives it an address, DHCP or an MTU.
bool network_configure(const cmdline_t *cmdline, err_t *err);
