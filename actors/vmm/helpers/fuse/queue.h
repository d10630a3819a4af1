// Speaks to a virtiofsd as a hypervisor would: vhost-user to set up, and then a virtqueue in shared
// memory. Each request takes a slot, which has room for it and for its reply.
#pragma once

#include <stdint.h>

#include "base/err.h"

typedef struct queue queue_t;

// `server` is a blocking connection to the file server, which ends when that is closed.
queue_t *queue_new(int server, err_t *err);
void queue_destroy(queue_t **queue);
// Readable when queue_finish() may have something.
int queue_fd(const queue_t *self);

// Where to put the next request, of up to FUSE_LINK_MESSAGE_MAX bytes; NULL if no slot is free.
void *queue_room(queue_t *self);
// Submits what was put there.
void queue_submit(queue_t *self, uint32_t length, uint32_t reply_room);
// The next reply, valid until the next submit, or NULL. A request that has none gives length 0.
const void *queue_finish(queue_t *self, uint32_t *length);
