// `shed-host-agent status`, and the socket on which a running agent answers it with one object of
// JSON. Each config file has a socket of its own.
#pragma once

#include "extensions/credentials/host/servers.h"

// Takes `*lock`, which keeps a second agent off this config, and returns the listening socket.
int status_listen(const char *config_path, int *lock, err_t *err);
void status_answer(int listener, const char *config_path, const config_t *config,
                   const servers_t *servers);
// Fails if no agent runs, or if it does not hold every namespace.
bool status_show(const char *config_path, bool as_json, err_t *err);
