// A small sudo for an image that has none: a setuid copy of the agent, for the user `shed` and for
// root. It keeps the caller's environment.
#pragma once

#include <stdbool.h>

// Whether this process is that copy. If so, it must do nothing but sudo_main().
bool sudo_is_called(const char *program);
int sudo_main(char **argv);
// The path of the image's own sudo, or NULL.
const char *sudo_find_real(void);
