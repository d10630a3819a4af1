// Runs the image's systemctl without waiting for it.
#pragma once

#include <stdbool.h>

// Gets the start of what it printed, on one line.
typedef void systemctl_fn(void *context, bool succeeded, const char *output);

// `on_end` is called once, and before the return if no process can be started.
void systemctl_run(const char *const *arguments, systemctl_fn *on_end, void *context);
