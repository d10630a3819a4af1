// The environment of a command. These change the calling process's own, just before it execs.
#pragma once

#include "agent/account.h"
#include "base/strv.h"

// Later wins: defaults, what is set already, the image's ENV, ETC/environment.d/*.conf,
// `requested`, the account.
// Returns false if it had to skip a file, and applies all the rest even then.
bool environment_apply(const char *etc, const account_t *account, const strv_t *requested,
                       err_t *err);
// Applies one environment.d file, as textfile.h gives it. Lines that assign nothing are skipped.
void environment_read(const char *text);
