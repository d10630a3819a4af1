// Handing process 1 to systemd while commands are running already.
#pragma once

#include <stdbool.h>

// Whether the image's init is systemd.
bool systemd_is_init(void);
// Whether it takes commands yet. It starts after the agent.
bool systemd_is_up(void);

// A socket for systemd_become(). Some process that lasts must inherit it, and need not use it.
int systemd_make_subscriber(void);
// Returns if the image has no systemd, or a broken one.
void systemd_become(int subscriber);
