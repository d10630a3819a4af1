// A connection from the host, as two queues of frames.
//
// After every event the link calls its owner, who takes frames with link_next(), appends to `out`,
// and ends with link_flush() and link_listen(), or with link_destroy() once `lost` is set.
#pragma once

#include <ev.h>

#include "proto/agentproto.h"

enum {
    LINKS_MAX = 1024,             // open at once, on all ports
    LINK_CHUNK = 256 * 1024,      // bytes in one read
    LINK_FIRST_CHUNK = 4096,      // until a read has filled that
    LINK_BACKLOG_MAX = 128 * 1024 // queued bytes at which their source is no longer read
};

typedef struct {
    buf_t out;
    bool lost; // the host has gone, broken the framing, or missed a deadline

    int fd;
    buf_t in;
    frame_stream_t stream;
    bool finishing, shut, bulky;
    ev_io reader, writer;
    ev_timer deadline, probe;
    ev_idle wake; // only ever fed
    void (*on_change)(void *owner);
    void *owner;
} link_t;

// Takes ownership of `fd`. The first frame is due within a minute.
link_t *link_new(int fd, void (*on_change)(void *owner), void *owner);
void link_destroy(link_t **link);
size_t link_count(void);

// Takes the next frame, or piece of a Data frame, which is valid until the owner returns.
bool link_next(link_t *self, frame_t *frame);
// Writes as much of `out` as the socket takes now, and the rest later.
void link_flush(link_t *self);
// Has the owner called soon, for a change made outside of that call.
void link_wake(link_t *self);
// Whether to read on. A host that goes away is noticed either way.
void link_listen(link_t *self, bool wanted);
// Whether `out` is so long that no more should be added.
bool link_backlogged(const link_t *self);
// Ends our side once `out` is written. The link is lost when the host has closed its side too:
// closing before that, with input unread, would reset the connection and could lose output.
void link_finish(link_t *self);

// How much to read from a stream. Most never carry much, and every fork() pays for large buffers.
size_t link_chunk(bool bulky);

// Starts or stops a watcher.
void io_watch(ev_io *watcher, bool wanted);
