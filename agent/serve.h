// `shed-agent serve`: listens on the agent's ports and hands each connection to its service.
#pragma once

#include <stddef.h>

enum {
    LISTENERS_MAX = 8
};

typedef struct {
    int port, fd;
} listener_t;

typedef struct {
    listener_t items[LISTENERS_MAX];
    size_t count;
} listeners_t;

// The ports that the agent serves, for the caller to fill in a listening socket for each.
listeners_t serve_ports(void);
// Takes the NULL-terminated arguments after "serve", and returns the exit status.
int serve_main(char **arguments);
