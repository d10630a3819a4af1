// Keeps a person informed during a long request, and lets Ctrl-C end it tidily.
//
// Each step is a line on stdout. On a terminal, a last line counts the time that has passed.
#pragma once

#include "base/json.h"

void progress_begin(void);
void progress_step(const char *message);
// A line that a program in the guest wrote.
void progress_output(const char *line);
void progress_warn(const char *message);
// Shows one of the API's progress events. A blob on its way has a bar, above the last line.
void progress_event(const json_t *event);
// Call often. Tells whether Ctrl-C has been pressed.
bool progress_tick(void);
// The same as the `cancelled` of a wait.
bool progress_cancelled(void *unused);
void progress_end(void);
// If Ctrl-C was pressed, dies of it, which is how a shell knows to stop the script that it runs.
void progress_pass_on_interrupt(void);
