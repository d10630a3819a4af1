// Who may log in. Unless auth.ssh.mode is off, that takes a key, which the auth actor judges.
#pragma once

#include "actors/sshd/login.h"

// One connection's attempts.
typedef struct auth auth_t;

// Once a client is in, `login` has its user name and its identity, and `on_login` is called. The
// connection is ended when the client has used up its attempts, or its key is removed.
auth_t *auth_new(login_t *login, void (*on_login)(void *context), void *context);
void auth_destroy(auth_t **auth);
// Takes an attempt to log in, and answers it now or later.
void auth_take(auth_t *auth, ssh_message attempt);
// The connection was ended for too many attempts.
bool auth_exhausted(const auth_t *auth);
// The fingerprint of the last key that the client offered, which it may not hold; or NULL.
const char *auth_offered(const auth_t *auth);
