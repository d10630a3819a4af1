// The kernel's tables of sockets, /proc/net/tcp and /proc/net/tcp6.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

// Reads on to the next listener that loopback can reach. False once the listeners, which come
// first, are over.
bool tcp_table_next(FILE *table, uint16_t *port);
