// The wire to the guest: Ethernet frames over a stream socket or a tap.
#pragma once

#include <stdint.h>

#include "base/err.h"

typedef enum {
    LINK_STREAM, // QEMU's socket netdev: each frame follows its length, 4 bytes big-endian
    LINK_TAP,    // a frame a read, with no header of any kind
} link_kind_t;

// Longer frames are skipped.
#define LINK_FRAME_MAX (64 * KIB + 14)
// With this much unsent, the link is congested; with the second, it drops frames.
#define LINK_CONGESTED (256 * KIB)
#define LINK_BACKLOG_MAX (8 * MIB)

typedef struct link link_t;
typedef void (*link_frame_fn)(void *context, const uint8_t *frame, size_t length);

// Takes `fd` if it is of the right kind.
link_t *link_new(link_kind_t kind, int fd, err_t *err);
void link_destroy(link_t **link);
int link_fd(const link_t *link);

// Hands over a batch of the frames that have arrived. False once the link has closed.
bool link_receive(link_t *link, link_frame_fn on_frame, void *context);
// Sends or queues a frame. Like any wire, the link may lose it.
void link_send(link_t *link, const void *frame, size_t length);
// Writes what it can of the queue, and returns how many bytes are left.
size_t link_flush(link_t *link);
