// The server's Ed25519 host key: host_key and host_key.pub, in OpenSSH's formats.
#pragma once

#include <libssh/libssh.h>

#include "base/err.h"

// Loads the key in `folder`, or makes it if there has never been one. Clients pin the key, so one
// that is damaged or lost is an error. `*public_line` ends with a newline; the caller frees it.
ssh_key host_key_load(const char *folder, char **public_line, err_t *err);
