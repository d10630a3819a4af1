// Command lines for the OpenSSH client that log in to a shed.
#pragma once

#include "base/openssh.h"
#include "proto/client_config.h"

// Fills `argv` up to and including the destination; a remote command may be added after it.
bool ssh_command(const client_server_t *server, const char *shed, bool terminal, strv_t *argv,
                 err_t *err);
// Replaces this process, and so returns only on failure.
bool ssh_become(const strv_t *argv, err_t *err);

// Sets `*path` to shed's own key, or to NULL if the user's keys will do. With `make`, a key that is
// needed and missing is made.
bool ssh_identity(bool make, char **path, err_t *err);
// The same before a login, which is tried even if no key can be made.
void ssh_provide_identity(void);
