// The rules of the message bus that the agent, the server's actors and clients share.
#pragma once

#include "base/err.h"

#define PUBLISH_PATH "/v1/publish"

enum {
    PUBLISH_PORT = 498,
    PUBLISH_BODY_MAX = 1024 * 1024,
    PUBLISH_TIMEOUT_MS = 30 * 1000,
    PUBLISH_TIMEOUT_MAX_MS = 60 * 60 * 1000,
    NAMESPACE_LENGTH_MAX = 128,
    EXTENSIONS_MAX = 128, // enabled at once

    // An actor stops passing messages on once this much, by bus_cost(), is unacknowledged.
    BUS_WINDOW = 128 * 1024,
};

// The reasons for a drop that arise outside the bus actor.
#define DROP_INVALID "invalid"
#define DROP_NOT_ENABLED "not_enabled"
#define DROP_TOO_LARGE "too_large"

// What an envelope of `length` bytes takes of a window. At most 32 fit, so mailboxes never fill.
size_t bus_cost(size_t length);
// Fails with ERR_MISSING_NAMESPACE, ERR_INVALID_NAMESPACE or ERR_NAMESPACE_RESERVED.
bool namespace_check(const char *namespace, err_t *err);
