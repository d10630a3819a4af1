// An HTTP server on loopback that follows a script, for answers that no real one gives.
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef struct {
    const char *text; // sent in answer to the next request
    bool hang_up;
} step_t;

#define STEPS(...) ((const step_t[]){__VA_ARGS__, {0}})

typedef struct peer peer_t;

// The last step repeats.
peer_t *peer_new(const step_t *steps);
void peer_destroy(peer_t **peer);
const char *peer_url(const peer_t *peer);
// Every request so far, joined. The caller frees it.
char *peer_heard(peer_t *peer);
size_t peer_connections(const peer_t *peer);
// Waits until it has hung up this many times.
void peer_await_hang_ups(peer_t *peer, size_t count);
