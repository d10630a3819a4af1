// The limits on the API's connections, which the tunnel actor must know as well.
#pragma once

// Most descriptors are left for the rest of the server. Over TLS a connection holds three.
enum {
    HTTP_CONNECTIONS_MAX = 4096,
    HTTP_FILES_PER_CONNECTION = 4,
    HTTPS_FILES_PER_CONNECTION = 3 * HTTP_FILES_PER_CONNECTION,
};

// For sock_limit_backlog(), on a connection that streams events.
enum {
    STREAM_UNACKNOWLEDGED_MS = 60 * 1000, // then a peer that is gone, or reads nothing, is cut off
    STREAM_UNSENT_BYTES = 128 * 1024,     // the kernel's queue is not fair to sheds, so it is short
};
