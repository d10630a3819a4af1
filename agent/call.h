// A connection from the host to port 1028, from its command line to its end.
//
// The command's handler refuses the call, joins it to a socket, or holds it to write lines.
#pragma once

#include <ev.h>

#include "agent/settings.h"
#include "base/buf.h"

enum {
    CALLS_MAX = 16384 // open at once, the joined ones included
};

typedef struct call call_t;
typedef void call_line_fn(call_t *call, char *line);

struct call {
    const settings_t *settings;
    buf_t out;

    int fd;
    buf_t in;
    bool ending;
    ev_io reader, writer;
    ev_timer deadline;
    call_line_fn *on_line;
    void (*on_drained)(void *owner), (*on_end)(void *owner);
    void *owner;
};

// Takes ownership of `fd`, and calls `on_line` with the command unless that fails to come.
void call_open(const settings_t *settings, int fd, call_line_fn *on_line);

// Answers "ERR reason" and ends the call.
void call_refuse(call_t *self, const char *format, ...) PRINTF_LIKE(2, 3);
// Answers "OK" and relays between the host and `fd`, which it takes.
void call_join(call_t *self, int fd);
// Keeps the call until the host closes it. `on_drained` is called whenever all of `out` is sent.
void call_hold(call_t *self, void (*on_drained)(void *owner), void (*on_end)(void *owner),
               void *owner);
// Has `out` sent, from the loop.
void call_send(call_t *self);
// Has `out` sent, and ends the call.
void call_finish(call_t *self);
