// Limits which files a process can open, and keeps it from looking into any other process.
#pragma once

#include "base/err.h"
#include "base/strv.h"

bool landlock_available(void);
// From now on only what lies beside these files, or beside what they link to, can be opened, and
// only for reading. A rule for a file itself would end when a rename replaced it. Does nothing if
// the kernel has no Landlock. The process must have no_new_privs set.
bool landlock_allow_only(const strv_t *files, err_t *err);
