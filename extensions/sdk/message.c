// The SDK's envelope: a decoded message and its text, shared by its copies.
#include <stdatomic.h>

#include "extensions/sdk/error.h"
#include "proto/envelope.h"
#include "proto/json_scan.h"

struct shed_envelope {
    atomic_size_t copies;
    envelope_t fields;
    char *json;
};

shed_envelope_t *shed_envelope_parse(const char *json, size_t length, shed_error_t **error)
{
    err_t err;
    envelope_t fields;
    if (!envelope_decode(json ? json : "", json ? length : 0, &fields, &err)) {
        sdk_invalid(error, "unreadable envelope: %s", err.text);
        return NULL;
    }
    shed_envelope_t *envelope = xcalloc(1, sizeof *envelope);
    atomic_init(&envelope->copies, 1);
    envelope->fields = fields;
    envelope->json = json_scan_compact(json, length, &err);
    return envelope;
}

shed_envelope_t *shed_envelope_copy(const shed_envelope_t *envelope)
{
    shed_envelope_t *copy = (shed_envelope_t *)envelope;
    if (copy)
        atomic_fetch_add(&copy->copies, 1);
    return copy;
}

void shed_envelope_free(shed_envelope_t *envelope)
{
    if (!envelope || atomic_fetch_sub(&envelope->copies, 1) > 1)
        return;
    envelope_free(&envelope->fields);
    free(envelope->json);
    free(envelope);
}

#define GETTER(name, member, missing)                                                              \
    const char *shed_envelope_##name(const shed_envelope_t *envelope)                              \
    {                                                                                              \
        return envelope && envelope->member ? envelope->member : (missing);                        \
    }

GETTER(id, fields.id, "")
GETTER(namespace, fields.namespace, "")
GETTER(type, fields.type, "")
GETTER(in_reply_to, fields.in_reply_to, "")
GETTER(timestamp, fields.timestamp, "")
GETTER(shed_name, fields.shed.name, "")
GETTER(shed_backend, fields.shed.backend, "")
GETTER(shed_server, fields.shed.server, "")
GETTER(payload, fields.payload, "null")
GETTER(json, json, "")

bool shed_envelope_is_final(const shed_envelope_t *envelope)
{
    return envelope && envelope->fields.final;
}

bool shed_envelope_is_request(const shed_envelope_t *envelope)
{
    return str_equal(shed_envelope_type(envelope), ENVELOPE_REQUEST);
}

bool shed_envelope_is_ping(const shed_envelope_t *envelope)
{
    return shed_envelope_is_request(envelope) &&
           str_equal(shed_envelope_payload(envelope), "{\"operation\":\"ping\"}");
}
