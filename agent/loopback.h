// TCP sockets on the guest's own 127.0.0.1 and ::1, which never block.
#pragma once

#include <stdbool.h>

// Each returns -1 with errno set on failure. `family` is AF_INET or AF_INET6.

// The connection may still be under way.
int loopback_connect(int family, int port);
int loopback_listen(int family, int port);

// Closes such a listener, unless `*fd` is -1. errno is kept.
void loopback_close(int *fd);
// Whether the agent itself listens on a port.
bool loopback_is_own(int port);
