// One client's encrypted stream: a non-blocking libssh session, driven by a libev loop.
//
// Almost any libssh call may read the socket and run callbacks, so all work is done in rounds,
// from the loop and never from inside libssh. A round reads a bounded amount, hands over the
// client's requests, then lets the owner move bytes. Another follows until nothing moves.
#pragma once

#include <ev.h>
#include <libssh/libssh.h>
#include <libssh/server.h>

#include "actors/sshd/lead.h"
#include "base/err.h"

typedef struct transport transport_t;

typedef struct {
    // A login, a channel to open, or a request. The handler answers it, now or later, and frees it.
    void (*message)(void *context, ssh_message message);
    void (*round)(void *context);
} transport_class_t;

typedef struct {
    char address[64], port[8];
} endpoint_t;

// What all transports are made from. It takes the key, and is for use by one thread.
ssh_bind transport_bind_new(ssh_key *host_key, err_t *err);

// `fd` remains the caller's.
transport_t *transport_new(ssh_bind bind, int fd, err_t *err);
// Says goodbye if that is still possible. Channels that are left are freed.
void transport_destroy(transport_t **transport);

// Runs the loop until the connection ends, and returns why it did. The text is the transport's.
const char *transport_run(transport_t *transport, struct ev_loop *loop,
                          const transport_class_t *class, void *context);
// Ends the connection; the client is shown `reason`.
void transport_end(transport_t *transport, const char *reason);
bool transport_ended(const transport_t *transport);
// Asks for another round.
void transport_wake(transport_t *transport);

// Gives the cause of a refusal, which libssh cannot put in the refusal itself. `ssh -v` shows it.
void transport_explain(transport_t *transport, const char *cause);
// Sends a packet that means nothing.
void transport_chatter(transport_t *transport);
// A channel for us to open, or NULL.
ssh_channel transport_channel_new(transport_t *transport);

// Writes as much as the channel's window, its lead and the socket have room for, and returns the
// count. A round comes when there is more room.
size_t transport_write(transport_t *transport, ssh_channel channel, lead_t *lead, bool to_stderr,
                       const char *bytes, size_t length);

struct ev_loop *transport_loop(const transport_t *transport);
const endpoint_t *transport_client(const transport_t *transport);
const endpoint_t *transport_server(const transport_t *transport);
// The client has sent its version line.
bool transport_greeted(const transport_t *transport);
bool transport_client_is_openssh(const transport_t *transport);
