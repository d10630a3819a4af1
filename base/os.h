// The few questions that each operating system answers in its own way: os_linux.c, os_posix.c.
#pragma once

#include <spawn.h>
#include <stdint.h>
#include <sys/types.h>

#include "base/err.h"

extern const bool os_has_epoll;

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
void os_process_signal(int watch, pid_t pid, int signal);
// Has a child close every descriptor from `first` up. The last of its actions and attributes to be
// set. Returns an error number.
int os_spawn_close_from(posix_spawn_file_actions_t *actions, posix_spawnattr_t *attributes,
                        int first);
// A name for `path` that fits a Unix socket address, however deep its folder lies. It is valid
// until `*folder`, which may be -1, is closed.
char *os_short_path(const char *path, int *folder, err_t *err);
// How much memory new programs could have without swapping, or -1 if that is not known.
int64_t os_memory_available_mb(void);
// Fills `bytes` from the kernel's random source.
void os_random(void *bytes, size_t length);
// Whether the other end has closed, or ended its direction.
bool os_peer_has_closed(int socket_fd);
// Makes `to` share the blocks of `from`, if the filesystem can.
bool os_clone_file(int to, int from);
// A pipe of `size` bytes for os_splice() that never blocks. False if the system cannot splice.
bool os_splice_pipe(int ends[2], int size);
// Moves bytes into or out of such a pipe without copying them. The result is like read()'s.
ssize_t os_splice(int from, int to, size_t limit);
// How much of what was written to a socket has not reached the other end; 0 if that is not known.
int os_unsent_bytes(int socket_fd);
// Freezes or thaws the filesystem that `file` is on. False with errno set.
bool os_set_frozen(int file, bool frozen);

// A system that cannot do one of these leaves it undone.

// Has a TCP connection fail once data has gone unacknowledged for so long.
void os_limit_unacknowledged(int socket_fd, int ms);
// Begins to write a file's cached data, without waiting.
void os_start_writing(int file);
void os_punch_hole(int file, off_t offset, off_t length);
// For a program with many threads that are mostly idle.
void os_keep_heap_small(void);
// Gives the system back the heap's free pages, where free() does not.
void os_trim_heap(void);
