// The limits that this process has inherited.
#pragma once

// Allows as many open files as it may.
void rlimit_raise_files(void);
