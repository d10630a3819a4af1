// What every part of a serving agent may know. It is fixed before the first connection.
#pragma once

#include <stdbool.h>

typedef struct {
    bool guest;      // it runs in a shed, so it changes user and looks after clock, disks and power
    const char *etc; // the folder with passwd, group and environment.d
    int publish_port; // 0 for no HTTP API
} settings_t;
