// Port 1024: one command per connection.
#pragma once

#include "agent/settings.h"

// Takes ownership of `fd`.
void session_open(const settings_t *settings, int fd);
// Ends every session as if its host had gone.
void session_hang_up_all(void);
