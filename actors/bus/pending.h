// The requests that a listener may still answer, in secure mode.
//
// Past a bound, the shed that has the most loses its oldest, so no shed can push out another's.
#pragma once

#include "base/clock.h"
#include "proto/message.h"

#define PENDING_LIFE_MS (60 * MINUTE_MS)
#define PENDING_SHED_MAX (16 * MIB)
#define PENDING_MAX (64 * MIB)

typedef struct pending pending_t;

typedef struct {
    const char *namespace, *shed, *id;
} pending_key_t;

pending_key_t pending_key_of(const msg_bus_message_t *request);

pending_t *pending_new(void);
void pending_destroy(pending_t **pending);

// Keeps a copy, unless one with that id is kept already and is no orphan.
void pending_add(pending_t *pending, const msg_bus_message_t *request, int64_t now_ms);
void pending_remove(pending_t *pending, pending_key_t key);
// Whether the request can be answered. After a `final` claim it cannot, unless that is released.
bool pending_claim(pending_t *pending, pending_key_t key, bool final, int64_t now_ms);
void pending_release(pending_t *pending, pending_key_t key);
// A response that is not final has reached the shed. More may follow.
void pending_acknowledge(pending_t *pending, pending_key_t key);
// Nobody in the shed waits for its requests any more.
void pending_orphan(pending_t *pending, const char *shed);
bool pending_is_orphan(const pending_t *pending, pending_key_t key);

// Gives `take` a copy of each request of a namespace that still waits for its first response,
// oldest first. It owns the copy.
void pending_replay(pending_t *pending, const char *namespace, int64_t now_ms,
                    void (*take)(void *context, msg_t **copy), void *context);
