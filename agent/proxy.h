// Port 1028: the host's way to and from the guest's loopback. proto/proxy.h has the commands.
#pragma once

#include "agent/settings.h"

// Takes ownership of `fd`.
void proxy_open(const settings_t *settings, int fd);
