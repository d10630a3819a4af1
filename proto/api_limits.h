// How many connections the API takes, which the tunnel actor must know as well.
#pragma once

// Most descriptors are left for the rest of the server. Over TLS a connection holds three.
enum {
    HTTP_CONNECTIONS_MAX = 4096,
    HTTP_FILES_PER_CONNECTION = 4,
    HTTPS_FILES_PER_CONNECTION = 3 * HTTP_FILES_PER_CONNECTION,
};
