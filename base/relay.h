// Two-way relays between pairs of stream sockets, on an event loop.
//
// Each direction ends by itself, after its last byte. A socket is read only while the other takes
// what was read, so a slow reader slows its own sender and nobody else. An idle relay holds no
// buffer and no descriptor but its two sockets. The process must ignore SIGPIPE.
#pragma once

#include <ev.h>

#include "base/buf.h"

enum {
    RELAY_PIPES_MAX = 16,           // for splice(2), shared by a set; the relays without one copy
    RELAY_PIPE_BYTES = 512 * 1024,  // the most that a direction holds in a pipe
    RELAY_COPY_BYTES = 64 * 1024,   // and in memory
    RELAY_CODED_BYTES = 192 * 1024, // or with a codec
};

// The relays of one loop.
typedef struct relays relays_t;

typedef struct {
    int fd;            // non-blocking
    const char *first; // bytes to send to it ahead of the other side's
    size_t first_length;
} relay_side_t;

typedef enum {
    RELAY_OPEN,
    RELAY_ENDED, // the sender has ended its direction
    RELAY_BROKEN,
} relay_status_t;

// A layer on one side's socket, such as TLS. What is for that socket is appended to `wire`.
typedef struct relay_codec relay_codec_t;
struct relay_codec {
    relay_status_t (*decode)(relay_codec_t *self, const char *bytes, size_t length, buf_t *plain,
                             buf_t *wire);
    relay_status_t (*encode)(relay_codec_t *self, const char *bytes, size_t length, buf_t *wire);
    void (*end)(relay_codec_t *self, buf_t *wire); // nothing more will be encoded
    void (*destroy)(relay_codec_t *self);
};

typedef struct relay relay_t;
typedef void relay_done_fn(void *context);

relays_t *relays_new(struct ev_loop *loop);
// Cuts off the relays that are left, and calls their `done`.
void relays_destroy(relays_t **relays);
size_t relays_count(const relays_t *self);

// Takes ownership of both sockets. `done`, which may be NULL, is called once they are closed, and
// never from within this call.
void relay_start(relays_t *relays, relay_side_t one, relay_side_t other, relay_done_fn *done,
                 void *context);
// The same with `codec`, which it takes too, on the socket `coded`. The result lasts until `done`.
relay_t *relay_start_coded(relays_t *relays, int coded, relay_codec_t *codec, int plain,
                           relay_done_fn *done, void *context);
// Puts `side` in the place of the plain socket, losing no byte in either direction. That socket
// must be one of a pair, whose other end, `far_end`, nobody else uses any longer. It may call
// `done`.
void relay_rejoin(relay_t *relay, int far_end, relay_side_t side);
// Closes both sockets at once, and calls `done`.
void relay_cut(relay_t *relay);
