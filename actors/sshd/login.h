// What the channels and listeners of one logged-in connection have in common. It outlives them.
#pragma once

#include "actors/runtime/actor.h"
#include "actors/sshd/transport.h"

typedef struct {
    actor_t *worker;
    transport_t *transport;
    const char *shed;     // the user name
    const char *identity; // for the audit log: the key's fingerprint, once proved; or NULL
    int64_t since_ms;
    size_t uses; // how many channels and listeners the client has asked for
    struct presence *presence;
    struct listeners *listeners;
} login_t;

// Tells the audit log that this login has started its shed, or with `err` that it failed to.
void login_audit_start(const login_t *login, const err_t *err);
