// Processes that outlive whoever started them, and are found again by a pid file.
//
// The file holds the pid and the process's birth, so a pid that has passed to another program is
// never signalled. The process is held at a gate until its file exists: whenever the parent dies,
// nothing runs that no file names.
#pragma once

#include "base/proc.h"

typedef struct {
    pid_t pid;
    int exit_fd; // readable once the process has exited; the caller closes it
} daemon_t;

bool daemon_start(const proc_spec_t *spec, const char *pid_file, err_t *err);
// False only if the file is missing or its process is known to be gone. One that cannot be looked
// at, as when descriptors run out, counts as running: `exit_fd` is then -1, `pid` may be 0, and
// errno says why.
bool daemon_find(const char *pid_file, daemon_t *found);
// Waits for the process to exit, and tells whether it is known to have.
bool daemon_wait(const char *pid_file, int64_t timeout_ms);
// Ends the process if it runs, by SIGTERM and after `grace_ms` by SIGKILL; reaps it if it is our
// child; and removes the file. The file stays for as long as the process may run.
bool daemon_end(const char *pid_file, int64_t grace_ms, err_t *err);
