// Tells the loop when libmicrohttpd has work. With epoll that takes one descriptor. Without, the
// library's sockets are listed anew before each wait, and it refuses those from FD_SETSIZE up.
#pragma once

#include <ev.h>
#include <microhttpd.h>

typedef struct {
    struct MHD_Daemon *daemon;
    ev_io *ready;
    ev_prepare listing;
    ev_io *each; // one for each socket
    size_t count;
} sockets_t;

// To add to MHD_start_daemon()'s.
unsigned sockets_flags(void);
// `ready` has its callback, which is called whenever MHD_run() should be.
void sockets_watch(sockets_t *self, struct ev_loop *loop, struct MHD_Daemon *daemon, ev_io *ready);
void sockets_free(sockets_t *self, struct ev_loop *loop);
