// Who may log in. In open mode that is anyone: with any public key, or with none.
#pragma once

#include <libssh/libssh.h>

#include "base/mem.h"

enum {
    AUTH_REFUSALS_MAX = 10
};

// One connection's progress. It starts zeroed.
typedef struct {
    char *user; // set once logged in; the owner frees it
    int refusals;
} auth_t;

// Answers one attempt to log in. False once the client has used up its attempts.
bool auth_answer(auth_t *auth, ssh_message attempt);
