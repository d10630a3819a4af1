// Command lines for the OpenSSH client that log in to a shed server, trusting only its pinned key.
#pragma once

#include "base/err.h"
#include "base/strv.h"

#define KNOWN_HOSTS_PATH "~/.shed/known_hosts"
#define OWN_KEY_PATH "~/.shed/id_ed25519"

typedef struct {
    const char *host; // a name or an address, and nothing that ssh could take for more
    int port;
    const char *known_hosts; // NULL for KNOWN_HOSTS_PATH
    // The only key to offer. NULL for those that ssh finds by itself, and OWN_KEY_PATH.
    const char *identity;
} ssh_target_t;

// Fills `argv` up to and including the destination; a remote command may be added after it.
bool openssh_command(const ssh_target_t *target, const char *user, const char *const *options,
                     strv_t *argv, err_t *err);
// Adds the paths of the keys in ~/.ssh that ssh tries unless it is told of others.
void openssh_default_keys(strv_t *paths);
// An absolute path as the value of an option of ssh's. The caller frees it.
char *ssh_path_word(const char *path, err_t *err);
// How known_hosts names an SSH server: "[host]:port". The caller frees it.
char *known_hosts_label(const char *host, int port);
