// Runs a program as the guest's user, and copies its output to stdout and a log.
//
// The caller is root, so that it can end what the program started through sudo. A daemon that the
// program leaves behind may keep its output open: a process stays to copy that to the log.
#pragma once

#include <stdint.h>

#include "agent/account.h"

typedef struct {
    const account_t *account;
    const char *folder;
    void (*execute)(const void *argument); // in the new process; returns only if it fails
    const void *argument;
    int64_t timeout_ms;
    int log;    // -1 for none
    bool shown; // the output goes to stdout too
} hook_run_t;

// The exit code, or -1 if it ran out of time. All descendants of the caller are then ended.
int hook_run(const hook_run_t *run);
// Writes a line of our own to stdout and the log.
void hook_say(int log, const char *format, ...) PRINTF_LIKE(2, 3);
