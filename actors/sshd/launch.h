// What a session will run, gathered from the client's requests: the command, its terminal and its
// environment.
#pragma once

#include <stdint.h>

#include "base/strv.h"

enum {
    LAUNCH_VARIABLES_MAX = 64,
    LAUNCH_TEXT_MAX = 1024, // bytes in a variable, or in a terminal's name
};

// It starts zeroed, which is the login shell without a terminal.
typedef struct {
    strv_t argv, env;
    bool tty;
    uint16_t rows, cols;
} launch_t;

void launch_free(launch_t *launch);

void launch_set_command(launch_t *launch, const char *command);
// Each of these returns false to refuse the request.
bool launch_set_subsystem(launch_t *launch, const char *name);
bool launch_set_variable(launch_t *launch, const char *name, const char *value);
// `mappings` are "FROM=TO".
bool launch_set_terminal(launch_t *launch, const char *term, const strv_t *mappings);
void launch_set_size(launch_t *launch, int rows, int cols);

// The guest's number for a signal as SSH names it, or 0.
int launch_signal_number(const char *name);
