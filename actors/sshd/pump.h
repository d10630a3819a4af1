// The byte pump between one SSH channel and one descriptor, for every kind of channel.
//
//     client --pump_pull()--> pump_to_fd() ------> descriptor
//     client <-- pump_to_client() <--pump_read()-- descriptor
//
// The pump empties the buffers, keeps the channel's window, and closes in the right order. Its
// owner fills the buffers once a round, with or without framing. Neither side is read until what
// it sent last has been passed on, so a slow reader slows only its own sender.
#pragma once

#include "actors/sshd/transport.h"
#include "base/buf.h"

enum {
    PUMP_NO_STATUS = -1
};

typedef struct pump pump_t;

typedef struct {
    void (*step)(void *owner);
    void (*destroy)(void *owner);
    // Optional: whether a channel request is granted.
    bool (*request)(void *owner, ssh_message request);
    // Optional. It runs inside libssh, so it may only take note.
    void (*signal)(void *owner, const char *name);
    // Optional, and likewise: the client offers its authentication agent.
    void (*auth_agent)(void *owner);
} pump_class_t;

// For the connection.

// Runs the channel's part of a round. False once both sides have closed it, or it never opened.
bool pump_step(pump_t *pump);
void pump_request(pump_t *pump, ssh_message request);
ssh_channel pump_channel(const pump_t *pump);
// Destroys the owner too.
void pump_destroy(pump_t **pump);

// For the owner.

// The owner gets steps at once, so it can hold a channel's opening back.
pump_t *pump_new(transport_t *transport, const pump_class_t *class, void *owner);
void pump_bind(pump_t *pump, ssh_channel channel);
// Ends a pump whose channel the client has refused to open.
void pump_discard(pump_t *pump);
// Takes the descriptor. Until then, what the client sends waits within its window.
void pump_attach(pump_t *pump, int *fd);

// The buffer for the descriptor; NULL before there is one, and until it has taken the last lot.
// If its reader has gone, the bytes are dropped.
buf_t *pump_to_fd(pump_t *pump);
// How many bytes the client has sent that were not yet pulled.
size_t pump_waiting(const pump_t *pump);
// Appends all of those to `into`.
void pump_pull(pump_t *pump, buf_t *into);
// The client has sent EOF, though input may still wait.
bool pump_got_eof(const pump_t *pump);
// The client has sent EOF, and everything before it was pulled.
bool pump_input_ended(const pump_t *pump);
// Half-closes the descriptor, whose buffer is empty.
void pump_end_input(pump_t *pump);
// The descriptor takes no more: it was half-closed, or its reader has gone.
bool pump_fd_shut(const pump_t *pump);
// The client has closed the channel before the end of our output. After that end, a close is
// ordinary: OpenSSH sends it as soon as both directions have ended, and still awaits the status.
bool pump_abandoned(const pump_t *pump);

buf_t *pump_to_client(pump_t *pump, bool to_stderr);
// Both of those buffers are empty.
bool pump_output_sent(const pump_t *pump);
// Appends to `into` what the descriptor has, if the client has room. False at its end.
bool pump_read(pump_t *pump, buf_t *into);
// Sends EOF after what is buffered. Later output is dropped.
void pump_end_output(pump_t *pump);
// Closes the descriptor now, and the channel after what is buffered and then `exit_status`. The
// owner gets no more steps or requests.
void pump_finish(pump_t *pump, int exit_status);
