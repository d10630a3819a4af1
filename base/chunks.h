// Carries a stream over a connection that cannot be closed one direction at a time, as vsock cannot
// under Firecracker and vfkit.
//
// Each chunk is a length, 4 bytes big-endian, and that many bytes. A length of 0 ends the sender's
// direction, and one of all ones says that nobody reads the other any more. The process must ignore
// SIGPIPE.
#pragma once

#include <ev.h>

#include "base/err.h"

enum {
    CHUNK_BYTES_MAX = 64 * 1024
};

// Only the host closes a connection: Firecracker drops what a guest sent before closing, unless the
// host reads it within two seconds.
typedef enum {
    CHUNKS_HOST,
    CHUNKS_GUEST,
} chunks_role_t;

// The chunked connections of one loop.
typedef struct chunks chunks_t;

chunks_t *chunks_new(struct ev_loop *loop, chunks_role_t role);
// Once a stream's bare side is closed, cuts it off if its wire takes nothing for this long, or at
// most twice that. Without this call the far side may keep it for ever.
void chunks_set_linger(chunks_t *self, double seconds);
// Cuts off those that are left.
void chunks_destroy(chunks_t **chunks);

// Takes the non-blocking socket `*wire`, sends it `greeting` as it is, and returns a socket that
// carries the bare stream. After a failure, which returns -1, `*wire` is still the caller's.
int chunks_open(chunks_t *self, int *wire, const char *greeting, err_t *err);
