// Looks after the shed of a connection that has no session, as with `ssh -N`.
//
// A session starts its shed, and has a stderr to say what became of it. Without one, the shed is
// started here, once, and the connection ends with the cause when it is missing or has stopped.
#pragma once

#include "actors/sshd/login.h"

typedef struct presence presence_t;

presence_t *presence_new(const login_t *login);
void presence_destroy(presence_t **presence);

// To be called at the start of each round.
void presence_step(presence_t *presence, bool has_sessions);
// Starts the shed, the first time. False until that has succeeded or failed; a round comes then.
bool presence_settle(presence_t *presence);
// The connection no longer does what it was made for: it ends as soon as it has no session.
void presence_give_up(presence_t *presence, const char *cause);
