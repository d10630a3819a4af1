#include "agent/link.h"

#include <malloc.h>
#include <poll.h>
#include <sys/socket.h>

#define FIRST_FRAME_S 60.0
#define LINGER_S 60.0
#define PROBE_S 0.5

static size_t open_links;

void io_watch(ev_io *watcher, bool wanted)
{
    if (wanted)
        ev_io_start(EV_DEFAULT, watcher);
    else
        ev_io_stop(EV_DEFAULT, watcher);
}

static void set_deadline(link_t *self, double seconds)
{
    self->deadline.repeat = seconds;
    ev_timer_again(EV_DEFAULT, &self->deadline);
}

size_t link_chunk(bool bulky)
{
    return bulky ? LINK_CHUNK : LINK_FIRST_CHUNK;
}

static void on_readable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    link_t *self = watcher->data;
    ssize_t count = buf_read(&self->in, self->fd, link_chunk(self->bulky));
    self->bulky |= count == LINK_FIRST_CHUNK;
    if (count <= 0 && !io_would_block(count))
        self->lost = true;
    if (self->finishing)
        buf_consume(&self->in, buf_len(&self->in));
    self->on_change(self->owner);
}

static void on_writable(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    link_t *self = watcher->data;
    link_flush(self);
    self->on_change(self->owner);
}

static void on_wake(UNUSED struct ev_loop *loop, ev_idle *watcher, UNUSED int events)
{
    link_t *self = watcher->data;
    self->on_change(self->owner);
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    link_t *self = watcher->data;
    self->lost = true;
    self->on_change(self->owner);
}

// The end of the stream cannot be read while input waits ahead of it, so it is asked for.
static void on_probe(UNUSED struct ev_loop *loop, ev_timer *watcher, UNUSED int events)
{
    link_t *self = watcher->data;
    if (poll(&(struct pollfd){.fd = self->fd, .events = POLLRDHUP}, 1, 0) > 0) {
        self->lost = true;
        self->on_change(self->owner);
    }
}

link_t *link_new(int fd, void (*on_change)(void *owner), void *owner)
{
    link_t *self = xcalloc(1, sizeof *self);
    *self = (link_t){.fd = fd, .on_change = on_change, .owner = owner};
    ev_io_init(&self->reader, on_readable, fd, EV_READ);
    ev_io_init(&self->writer, on_writable, fd, EV_WRITE);
    ev_timer_init(&self->deadline, on_deadline, 0, 0);
    ev_timer_init(&self->probe, on_probe, 0, PROBE_S);
    ev_idle_init(&self->wake, on_wake);
    self->wake.data = self;
    self->reader.data = self->writer.data = self->deadline.data = self->probe.data = self;
    set_deadline(self, FIRST_FRAME_S);
    link_listen(self, true);
    open_links++;
    return self;
}

void link_destroy(link_t **link)
{
    link_t *self = *link;
    io_watch(&self->reader, false);
    io_watch(&self->writer, false);
    ev_timer_stop(EV_DEFAULT, &self->deadline);
    ev_timer_stop(EV_DEFAULT, &self->probe);
    ev_clear_pending(EV_DEFAULT, &self->wake);
    fd_close(&self->fd);
    buf_free(&self->in);
    buf_free(&self->out);
    free_at(link);
    open_links--;
    // What a burst of connections used would otherwise stay resident for good.
    malloc_trim(LINK_BACKLOG_MAX);
}

size_t link_count(void)
{
    return open_links;
}

bool link_next(link_t *self, frame_t *frame)
{
    if (self->lost || self->finishing)
        return false;
    frame_status_t status = frame_next(&self->stream, &self->in, frame);
    if (status == FRAME_READY)
        set_deadline(self, 0);
    else if (status == FRAME_TOO_LARGE)
        self->lost = true;
    else if (buf_len(&self->in) == 0 && self->in.capacity > MIB)
        buf_free(&self->in);
    return status == FRAME_READY;
}

void link_flush(link_t *self)
{
    if (buf_len(&self->out) > 0) {
        ssize_t count = buf_write(&self->out, self->fd);
        if (count < 0 && !io_would_block(count))
            self->lost = true;
    }
    io_watch(&self->writer, buf_len(&self->out) > 0);
    if (self->finishing && !self->shut && buf_len(&self->out) == 0) {
        self->shut = true;
        shutdown(self->fd, SHUT_WR);
        set_deadline(self, LINGER_S);
    }
}

void link_wake(link_t *self)
{
    ev_feed_event(EV_DEFAULT, &self->wake, EV_CUSTOM);
}

void link_listen(link_t *self, bool wanted)
{
    wanted |= self->finishing;
    io_watch(&self->reader, wanted);
    if (wanted)
        ev_timer_stop(EV_DEFAULT, &self->probe);
    else if (!ev_is_active(&self->probe))
        ev_timer_again(EV_DEFAULT, &self->probe);
}

bool link_backlogged(const link_t *self)
{
    return buf_len(&self->out) >= LINK_BACKLOG_MAX;
}

void link_finish(link_t *self)
{
    self->finishing = true;
}
