#include "actors/api/sockets.h"

#include <sys/select.h>

#include "base/os.h"

unsigned sockets_flags(void)
{
    return os_has_epoll ? MHD_USE_EPOLL : 0;
}

static void on_socket(struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    ev_feed_event(loop, watcher->data, EV_READ);
}

static void forget(sockets_t *self, struct ev_loop *loop)
{
    while (self->count > 0)
        ev_io_stop(loop, &self->each[--self->count]);
}

// No watcher is kept, as the library may have closed its socket and been given the number again.
static void on_listing(struct ev_loop *loop, ev_prepare *listing, UNUSED int events)
{
    sockets_t *self = listing->data;
    forget(self, loop);
    fd_set reading, writing, failing;
    FD_ZERO(&reading);
    FD_ZERO(&writing);
    FD_ZERO(&failing);
    MHD_socket last = -1;
    MHD_get_fdset(self->daemon, &reading, &writing, &failing, &last);
    for (int fd = 0; fd <= last; fd++) {
        int wanted =
            (FD_ISSET(fd, &reading) ? EV_READ : 0) | (FD_ISSET(fd, &writing) ? EV_WRITE : 0);
        if (!wanted)
            continue;
        ev_io *watcher = &self->each[self->count++];
        ev_io_init(watcher, on_socket, fd, wanted);
        watcher->data = self->ready;
        ev_io_start(loop, watcher);
    }
}

void sockets_watch(sockets_t *self, struct ev_loop *loop, struct MHD_Daemon *daemon, ev_io *ready)
{
    *self = (sockets_t){.daemon = daemon, .ready = ready};
    if (os_has_epoll) {
        ev_io_set(ready, MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, EV_READ);
        ev_io_start(loop, ready);
        return;
    }
    self->each = xcalloc(FD_SETSIZE, sizeof *self->each);
    ev_prepare_init(&self->listing, on_listing);
    self->listing.data = self;
    ev_prepare_start(loop, &self->listing);
}

void sockets_free(sockets_t *self, struct ev_loop *loop)
{
    forget(self, loop);
    ev_prepare_stop(loop, &self->listing);
    free_at(&self->each);
}
