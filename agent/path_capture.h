// Gives every login the PATH of an interactive bash. Installers add theirs to a part of ~/.bashrc
// that other shells may never reach.
#pragma once

#include "agent/account.h"

// An image without bash has nothing to capture, which is no failure.
bool path_capture(const account_t *account, const char *folder, err_t *err);
