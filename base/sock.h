// Stream sockets. Every descriptor returned is non-blocking and close-on-exec.
#pragma once

#include "base/err.h"

// Replaces whatever is at `path`, which may be of any length.
int sock_listen_unix(const char *path, err_t *err);
// Never waits: a listener with a full backlog fails with errno EAGAIN.
int sock_connect_unix(const char *path, err_t *err);
// `address` is numeric; "*" is every address of both families.
int sock_listen_tcp(const char *address, int port, err_t *err);
// The next connection, with Nagle's algorithm off, or -1 with errno set.
int sock_accept(int listener);
// The port that a TCP socket is bound to.
int sock_port(int fd);
// "address:port", with an IPv6 address in brackets.
char *sock_endpoint(const char *address, int port);
// A socket that lacks one of these options is left as it is.
void sock_set_option(int fd, int level, int option, int value);
// Has a TCP connection fail once its idle peer has left so many probes unanswered.
void sock_keep_alive(int fd, int idle_s, int gap_s, int probes);
// Bounds how long a TCP peer may acknowledge nothing, and how much the kernel queues for it. A
// bound of 0 is the system's own.
void sock_limit_backlog(int fd, int unacknowledged_ms, int unsent_bytes);

void fd_set_nonblocking(int fd, bool nonblocking);
