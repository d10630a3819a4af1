#include "base/chunks.h"

#include <arpa/inet.h>
#include <poll.h>
#include <stdint.h>
#include <string.h>
#include <sys/queue.h>
#include <sys/socket.h>

#include "base/buf.h"
#include "base/watcher.h"

#define END 0
#define DEAF UINT32_MAX
#define PREFIX sizeof(uint32_t)

typedef struct {
    int fd;
    ev_io readable, writable;
    buf_t out;
} side_t;

typedef struct stream {
    chunks_t *set;
    side_t wire, bare;
    buf_t in;   // from the wire: the start of a chunk
    bool sent;  // our END is queued
    bool ended; // their END has come
    bool shut;  // and has been passed on
    bool deaf;  // nobody reads the bare side
    bool cut;   // the wire has no more
    ev_timer linger;
    bool left; // the bare side was closed at the last look
    LIST_ENTRY(stream) entry;
} stream_t;

struct chunks {
    struct ev_loop *loop;
    chunks_role_t role;
    double linger_s;
    LIST_HEAD(, stream) streams;
};

static void close_side(stream_t *self, side_t *side)
{
    ev_io_stop(self->set->loop, &side->readable);
    ev_io_stop(self->set->loop, &side->writable);
    fd_close(&side->fd);
    buf_free(&side->out);
}

static void destroy(stream_t *self)
{
    ev_timer_stop(self->set->loop, &self->linger);
    close_side(self, &self->wire);
    close_side(self, &self->bare);
    buf_free(&self->in);
    LIST_REMOVE(self, entry);
    free(self);
}

static void put_prefix(stream_t *self, uint32_t value)
{
    value = htonl(value);
    buf_append(&self->wire.out, &value, PREFIX);
}

static void end_sending(stream_t *self)
{
    if (!self->sent)
        put_prefix(self, END);
    self->sent = true;
}

static void go_deaf(stream_t *self)
{
    if (!self->deaf && !self->ended)
        put_prefix(self, DEAF);
    self->deaf = true;
    buf_free(&self->bare.out);
}

static bool bare_is_closed(const stream_t *self)
{
    return poll(&(struct pollfd){.fd = self->bare.fd}, 1, 0) > 0;
}

static void read_bare(stream_t *self)
{
    char bytes[CHUNK_BYTES_MAX];
    ssize_t count = recv(self->bare.fd, bytes, sizeof bytes, 0);
    if (count > 0) {
        put_prefix(self, (uint32_t)count);
        buf_append(&self->wire.out, bytes, (size_t)count);
    } else if (!io_would_block(count)) {
        if (bare_is_closed(self))
            go_deaf(self);
        end_sending(self);
    }
}

// Deals with the chunk at the front, or returns false if there is no whole one.
static bool take_chunk(stream_t *self)
{
    uint32_t length;
    if (buf_len(&self->in) < PREFIX)
        return false;
    memcpy(&length, buf_data(&self->in), PREFIX);
    length = ntohl(length);
    if (length == DEAF) {
        shutdown(self->bare.fd, SHUT_RD);
        end_sending(self);
        length = 0;
    } else if (length > CHUNK_BYTES_MAX || self->ended) {
        self->cut = true;
        return false;
    } else if (buf_len(&self->in) < PREFIX + length) {
        return false;
    } else if (length == END) {
        self->ended = true;
    } else if (!self->deaf) {
        buf_append(&self->bare.out, buf_data(&self->in) + PREFIX, length);
    }
    buf_consume(&self->in, PREFIX + length);
    return true;
}

static void read_wire(stream_t *self)
{
    ssize_t count = buf_read(&self->in, self->wire.fd, PREFIX + CHUNK_BYTES_MAX);
    self->cut = count <= 0 && !io_would_block(count);
    while (take_chunk(self))
        continue;
    if (buf_len(&self->in) == 0)
        buf_free(&self->in);
}

// False if the side takes no more. An idle stream holds no buffer.
static bool flush(side_t *side)
{
    ssize_t count = buf_len(&side->out) ? buf_write(&side->out, side->fd) : 0;
    bool failed = count < 0 && !io_would_block(count);
    if (failed || buf_len(&side->out) == 0)
        buf_free(&side->out);
    return !failed;
}

static void on_linger(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    stream_t *self = timer->data;
    if (self->left)
        destroy(self);
    else
        self->left = bare_is_closed(self);
}

// No event tells that the bare side has closed while it is not being read.
static void look_out(stream_t *self, bool unread, bool progressed)
{
    if (progressed)
        self->left = false;
    if (!unread)
        ev_timer_stop(self->set->loop, &self->linger);
    else if (!ev_is_active(&self->linger))
        ev_timer_again(self->set->loop, &self->linger);
}

static void settle(stream_t *self)
{
    size_t unsent = buf_len(&self->wire.out);
    if (!flush(&self->bare))
        go_deaf(self);
    // What has arrived on a wire that takes no more is still to be read.
    if (!flush(&self->wire))
        self->sent = true;
    bool delivered = buf_len(&self->bare.out) == 0, flushed = buf_len(&self->wire.out) == 0;
    bool complete = self->sent && self->ended && flushed && self->set->role == CHUNKS_HOST;
    if (delivered && (self->cut || complete)) {
        destroy(self);
        return;
    }
    if (delivered && self->ended && !self->shut) {
        shutdown(self->bare.fd, SHUT_WR);
        self->shut = true;
    }
    watcher_want(self->set->loop, &self->wire.readable, delivered);
    watcher_want(self->set->loop, &self->wire.writable, !flushed);
    watcher_want(self->set->loop, &self->bare.readable, flushed && !self->sent);
    watcher_want(self->set->loop, &self->bare.writable, !delivered);
    look_out(self, !flushed || self->sent, buf_len(&self->wire.out) < unsent);
}

static void on_ready(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    stream_t *self = watcher->data;
    if (watcher == &self->wire.readable)
        read_wire(self);
    else if (watcher == &self->bare.readable)
        read_bare(self);
    settle(self);
}

static void open_side(stream_t *self, side_t *side, int fd)
{
    side->fd = fd;
    ev_io_init(&side->readable, on_ready, fd, EV_READ);
    ev_io_init(&side->writable, on_ready, fd, EV_WRITE);
    side->readable.data = side->writable.data = self;
}

int chunks_open(chunks_t *self, int *wire, const char *greeting, err_t *err)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) != 0) {
        err_errno(err, "cannot make a socket");
        return -1;
    }
    stream_t *stream = xcalloc(1, sizeof *stream);
    stream->set = self;
    ev_timer_init(&stream->linger, on_linger, 0, self->linger_s);
    stream->linger.data = stream;
    LIST_INSERT_HEAD(&self->streams, stream, entry);
    open_side(stream, &stream->wire, fd_take(wire));
    open_side(stream, &stream->bare, ends[0]);
    buf_puts(&stream->wire.out, greeting);
    settle(stream);
    return ends[1];
}

chunks_t *chunks_new(struct ev_loop *loop, chunks_role_t role)
{
    chunks_t *self = xcalloc(1, sizeof *self);
    *self = (chunks_t){.loop = loop, .role = role};
    return self;
}

void chunks_set_linger(chunks_t *self, double seconds)
{
    self->linger_s = seconds;
}

void chunks_destroy(chunks_t **chunks)
{
    for (stream_t *each = *chunks ? LIST_FIRST(&(*chunks)->streams) : NULL, *next; each;
         each = next) {
        next = LIST_NEXT(each, entry);
        destroy(each);
    }
    free_at(chunks);
}
