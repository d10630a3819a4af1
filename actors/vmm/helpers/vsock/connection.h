// One host client, from its CONNECT line to the close, and its stream to a port in the guest.
#pragma once

#include <ev.h>

#include "actors/vmm/helpers/vsock/packet.h"

enum {
    CONNECTION_WINDOW = 256 * 1024, // the most that is held for a client that does not read
    CONNECT_LINE_MAX = 32,
};

typedef struct connection connection_t;

// What all connections share. It outlives them.
typedef struct {
    struct ev_loop *loop;
    double handshake_seconds; // from the accept to the guest's answer
    double linger_seconds;    // how long a closed client's bytes wait for a guest that reads none
    // Called when the client or a timer has changed a connection. It may destroy the connection.
    void (*on_change)(void *owner, uint32_t host_port);
    void *owner;
} connection_setup_t;

// Takes `fd`, which is non-blocking.
connection_t *connection_new(const connection_setup_t *setup, int fd, uint32_t host_port);
void connection_destroy(connection_t **self);

// Acts on a packet whose payload is in `chain`. False if it is not for this connection.
bool connection_receive(connection_t *self, const packet_t *packet, const chain_t *chain);
bool connection_wants_turn(const connection_t *self);
// Sends the guest one control packet, or a fair share of data.
void connection_take_turn(connection_t *self, ring_t *ring);

// The client's socket has hung up.
void connection_hang_up(connection_t *self);
// The guest's end is gone. The client still gets what the guest had sent.
void connection_sever(connection_t *self);
// Whether the client has asked for a port and the guest has not been told yet.
bool connection_is_dialling(const connection_t *self);
bool connection_is_over(const connection_t *self);
