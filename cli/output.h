// What the CLI says, for people or as JSON. All text is cleaned here on its way to the terminal,
// so callers may pass whatever a server sent.
#pragma once

#include "base/json.h"

void out_configure(bool json, int verbosity);
bool out_is_json(void);
int out_verbosity(void);

// One line on stdout; nothing under --json.
void out_line(const char *format, ...) PRINTF_LIKE(1, 2);
// The same for text of several lines, each indented by `indent` spaces.
void out_block(int indent, const char *text);
// On stderr with --verbose; nothing under --json.
void out_verbose(const char *format, ...) PRINTF_LIKE(1, 2);
// On stderr: "Warning: ...", or {"warning":...} on one line.
void out_warn(const char *format, ...) PRINTF_LIKE(1, 2);
// On stderr: "Error: ...", or {"error":...} on one line.
void out_error(const err_t *err);
void out_json(const json_t *value);

// A change that a command has made. `server` and `details` may be NULL.
typedef struct {
    const char *action, *name, *server;
    json_t *details;
} change_t;

// Prints "✓ " and the text, or the change as JSON.
void out_changed(const change_t *change, const char *format, ...) PRINTF_LIKE(2, 3);
// Asks on stderr and reads a line from stdin. Anything but "y" or "yes" declines.
bool out_confirm(const char *format, ...) PRINTF_LIKE(1, 2);
// Fails if anything printed on stdout was lost.
bool out_flush(err_t *err);
