// A scratch folder that stands for a guest's /etc.
#pragma once

// Starts an empty one, and returns its path, which is valid until the next.
const char *etc_new(void);
void etc_put(const char *name, const char *text);
// Valid until the next call.
const char *etc_get(const char *name);
