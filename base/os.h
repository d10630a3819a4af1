// The few questions that each operating system answers in its own way.
#pragma once

#include <stdint.h>
#include <sys/types.h>

#include "base/err.h"

// The path of the running program.
char *os_self_path(void);
// Text that tells this process from every other that had or will have its pid, across reboots.
// NULL with errno set, to ESRCH if there is no such process or it has exited.
char *os_process_birth(pid_t pid);
// The name of the process's program, perhaps with its folder or cut short; NULL if unknown.
char *os_process_name(pid_t pid);
// A descriptor that becomes readable when the process exits, or -1 with errno set likewise.
int os_process_watch(pid_t pid);
// Signals the process that `watch` came from, even if its pid has been reused meanwhile.
void os_process_signal(int watch, int signal);
// A name for `path` that fits a Unix socket address, however deep its folder lies. It is valid
// until `*folder`, which may be -1, is closed.
char *os_short_path(const char *path, int *folder, err_t *err);
// How much memory new programs could have without swapping, or -1 if that is not known.
int64_t os_memory_available_mb(void);
// Fills `bytes` from the kernel's random source.
void os_random(void *bytes, size_t length);
