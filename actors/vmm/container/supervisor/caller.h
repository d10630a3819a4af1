// A guest's thread that waits in a system call, and how a process of the host takes its place.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

// Its descriptors are for a process that makes one call and exits.
typedef struct {
    int proc, memory;
} caller_t;

bool caller_open(pid_t thread, caller_t *caller);
bool caller_read_string(const caller_t *caller, uint64_t address, char *text, size_t size);
// Takes the caller's ids, capabilities, root, and user and mount namespaces, for good. Then opens,
// as O_PATH, the file that it names by its descriptor `at` and the string at `path`, which may be
// 0. `*name` is then a path to that file that no guest can redirect. -1 with errno set.
int caller_become_and_open(const caller_t *caller, int at, uint64_t path, int flags, char **name);
