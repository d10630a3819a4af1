// The sockets that listen in the guest on one client's behalf: a port for each -R, and one Unix
// socket for -A. Each lasts as long as its stream to the agent, which announces callers on it.
#pragma once

#include "actors/sshd/login.h"
#include "proto/proxy.h"

typedef struct listeners listeners_t;

// A connection that waits in the guest to be claimed.
typedef struct {
    proxy_accept_t accepted;
    char address[256]; // of the listener, as the client named it
    int port;          // 0 for the authentication agent's socket
} caller_t;

listeners_t *listeners_new(const login_t *login);
void listeners_destroy(listeners_t **listeners);

// Takes a global request. They are answered in the order they came.
void listeners_request(listeners_t *listeners, ssh_message request);
// Runs their part of a round.
void listeners_step(listeners_t *listeners);
// Takes the next caller, if there is one. Those that are not taken wait in the guest.
bool listeners_next(listeners_t *listeners, caller_t *caller);

// Makes the authentication agent's socket, unless it exists. The shed must be running.
void listeners_want_auth_socket(listeners_t *listeners);
// False until that has ended; a round comes then. `*path` is NULL if it failed.
bool listeners_auth_socket(const listeners_t *listeners, const char **path);
