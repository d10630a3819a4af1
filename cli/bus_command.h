// Runs the command of `shed bus listen --exec` for one message.
#pragma once

#include <stdint.h>

#include "extensions/sdk/shed.h"

typedef struct {
    const char *text; // for sh -c
    int64_t timeout_ms;
    int cancel_fd; // becomes readable when every command must end
} bus_command_t;

// Why a message was not handled. `code` is NULL if it was.
typedef struct {
    const char *code;
    char reason[200];
} bus_failure_t;

extern const bus_failure_t bus_stopping;

// Runs it until `deadline_ms` at most. For a request, a success sets `*payload`, which the caller
// frees, from its output; an event's output is our own.
bus_failure_t bus_command_run(const bus_command_t *command, const shed_envelope_t *message,
                              int64_t deadline_ms, char **payload);
