// The API's error codes, each with its HTTP status. They are the values of err_t's `code`.
#pragma once

#include <jansson.h>

#include "base/err.h"

#define ERROR_CODES(X)                                                                             \
    X(BACKEND_ERROR, 500)                                                                          \
    X(INVALID_REQUEST, 400)                                                                        \
    X(INVALID_SHED_NAME, 400)                                                                      \
    X(INVALID_SESSION_NAME, 400)                                                                   \
    X(INVALID_SNAPSHOT_NAME, 400)                                                                  \
    X(SNAPSHOT_BACKEND_MISMATCH, 400)                                                              \
    X(INVALID_PORT, 400)                                                                           \
    X(INVALID_REPO_URL, 400)                                                                       \
    X(INVALID_LOCAL_DIR, 400)                                                                      \
    X(UNKNOWN_IMAGE, 400)                                                                          \
    X(BACKEND_NOT_ENABLED, 400)                                                                    \
    X(INVALID_BODY, 400)                                                                           \
    X(MISSING_NAMESPACE, 400)                                                                      \
    X(INVALID_NAMESPACE, 400)                                                                      \
    X(INVALID_TYPE, 400)                                                                           \
    X(MISSING_SHED, 400)                                                                           \
    X(HTTPS_REQUIRED, 400)                                                                         \
    X(UNAUTHORIZED, 401)                                                                           \
    X(FORBIDDEN, 403)                                                                              \
    X(FOREIGN_ORIGIN, 403)                                                                         \
    X(UNKNOWN_HOST, 403)                                                                           \
    X(NAMESPACE_RESERVED, 403)                                                                     \
    X(NOT_FOUND, 404)                                                                              \
    X(SHED_NOT_FOUND, 404)                                                                         \
    X(SNAPSHOT_NOT_FOUND, 404)                                                                     \
    X(SESSION_NOT_FOUND, 404)                                                                      \
    X(IMAGE_NOT_FOUND, 404)                                                                        \
    X(SHED_NOT_CONNECTED, 404)                                                                     \
    X(METHOD_NOT_ALLOWED, 405)                                                                     \
    X(SHED_ALREADY_EXISTS, 409)                                                                    \
    X(SHED_ALREADY_RUNNING, 409)                                                                   \
    X(SHED_ALREADY_STOPPED, 409)                                                                   \
    X(IMAGE_IN_USE, 409)                                                                           \
    X(LAYERS_MISSING, 409)                                                                         \
    X(SHED_NOT_STOPPED, 409)                                                                       \
    X(SNAPSHOT_ALREADY_EXISTS, 409)                                                                \
    X(SNAPSHOT_SOURCE_RUNNING, 409)                                                                \
    X(NAMESPACE_ALREADY_REGISTERED, 409)                                                           \
    X(BODY_TOO_LARGE, 413)                                                                         \
    X(CLONE_FAILED, 500)                                                                           \
    X(CONNECT_FAILED, 502)                                                                         \
    X(SHED_NOT_RUNNING, 503)                                                                       \
    X(TMUX_NOT_AVAILABLE, 503)                                                                     \
    X(NO_CONNECTION, 503)                                                                          \
    X(CONNECTION_LOST, 503)                                                                        \
    X(SERVER_BUSY, 503)                                                                            \
    X(SHUTTING_DOWN, 503)                                                                          \
    X(CANCELLED, 503)                                                                              \
    X(SHED_UNRESPONSIVE, 504)                                                                      \
    X(TIMEOUT, 504)

typedef enum {
#define X(name, status) ERR_##name,
    ERROR_CODES(X)
#undef X
} error_code_t;

const char *error_name(int code);
int error_status(int code);
// An unknown name is ERR_BACKEND_ERROR.
int error_from_name(const char *name);
// {"error":{"code","message"}}
json_t *error_body(const err_t *err);
