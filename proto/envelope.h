// The envelope in which every message on the bus travels, between agent, server and listeners.
#pragma once

#include <stdint.h>

#include "base/buf.h"
#include "base/err.h"

// The values of `type`.
#define ENVELOPE_REQUEST "request"
#define ENVELOPE_RESPONSE "response"
#define ENVELOPE_EVENT "event"

// Namespaces that only the server and the agent may use.
#define NAMESPACE_RESERVED "system:"
#define NAMESPACE_HEALTH "system:health"
#define NAMESPACE_CONTROL "system:control"
#define NAMESPACE_CLOCK "system:clock"

enum {
    ENVELOPE_FIELD_MAX = 64 * 1024 // bytes of JSON in any known field but the payload
};

// It owns its strings, and each is NULL if it is missing or empty.
typedef struct {
    char *id, *namespace, *type, *in_reply_to;
    bool final;
    char *timestamp; // RFC 3339, as it was sent
    char *payload;   // JSON text as json_scan.h gives it; NULL for null
    struct {
        char *name, *backend, *server;
    } shed;
} envelope_t;

#define autoenvelope __attribute__((cleanup(envelope_free)))

// A final envelope with a new id and the present time. `payload` is one line of JSON, or NULL.
envelope_t envelope_make(const char *namespace, const char *type, const char *payload);
envelope_t envelope_reply(const envelope_t *request, const char *payload);
// Leaves it zeroed, and a zeroed one may be freed.
void envelope_free(envelope_t *envelope);

// Whether it is of this namespace and type.
bool envelope_is(const envelope_t *envelope, const char *namespace, const char *type);

// One line of JSON. The caller frees it.
char *envelope_encode(const envelope_t *envelope);
// Appends it as a PluginMessage frame, unless it is too large for one.
bool envelope_append_frame(buf_t *out, const envelope_t *envelope, err_t *err);
// No field is required, and unknown ones are ignored. After a failure `envelope` is zeroed.
bool envelope_decode(const char *bytes, size_t length, envelope_t *envelope, err_t *err);
