// Starts the process of an ExecRequest, in the surroundings that a login gives.
#pragma once

#include <sys/types.h>

#include "agent/settings.h"
#include "proto/agentproto.h"

enum {
    COMMAND_NOT_STARTED = 1 // the exit code of a program that could not be run
};

// Our ends of its streams, which never block. Each is -1 if there is none.
typedef struct {
    pid_t pid; // leads a session and a process group
    int input, output;
    int errors;   // stderr, if it was asked for; with a terminal, only our own complaints
    int terminal; // its own end, held so that it may close and reopen its terminal
} command_t;

#define COMMAND_NONE ((command_t){.input = -1, .output = -1, .errors = -1, .terminal = -1})

// Reads no file and never waits: that is left to the new process, which reports its own failure.
// Whatever the result, the caller closes the descriptors in `command`.
bool command_start(const settings_t *settings, const exec_request_t *request, command_t *command,
                   err_t *err);
// The line that tells the user what went wrong in starting a command.
char *command_complaint(const exec_request_t *request, const err_t *err);
// Sends SIGHUP to its process group.
void command_hang_up(const command_t *command, bool reaped);
