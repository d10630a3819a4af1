// What a process of ours sets up in itself or in a child.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

// True in a container, where the clock and all filesystems but the root are the host's business.
bool process_shares_kernel(void);

// fork(2), but the child starts with every signal blocked, so none runs a handler of the parent's.
pid_t process_fork(void);
void process_block_signals(void);
// Gives every signal its default action and unblocks it.
void process_reset_signals(void);
// Closes all descriptors but the standard three and `kept`, which may be -1.
void process_close_others(int kept);
// Children inherit the setting. Without the privilege, nothing changes.
void process_shield_from_oom(bool shielded);
// Reaps children until there are none, and tells whether that was in time. SIGCHLD must be blocked.
bool process_outlive_children(int64_t timeout_ms);
// A wait status as a shell reports it.
int process_exit_code(int status);

// Copies our own program to a new file, or fails with errno set.
bool process_copy_program(const char *path, mode_t mode);
