// Port 1026: health checks, and the one connection that the host holds as its channel.
#pragma once

#include "agent/settings.h"

// Notes the agent's start. Call once, before any connection.
void channel_init(void);
// Takes ownership of `fd`.
void channel_open(const settings_t *settings, int fd);
