#include "proto/envelope.h"

#include <string.h>

#include "base/clock.h"
#include "base/json.h"
#include "base/strv.h"
#include "proto/agentproto.h"
#include "proto/json_scan.h"
#include "proto/uuid.h"

enum {
    USUAL_FIELDS_BYTES = 384
};

envelope_t envelope_make(const char *namespace, const char *type, const char *payload)
{
    uuid_text_t id = uuid_v7();
    timestamp_t now = timestamp_format(clock_wall_us());
    return (envelope_t){.id = xstrdup(id.text),
                        .namespace = xstrdup(namespace),
                        .type = xstrdup(type),
                        .final = true,
                        .timestamp = xstrdup(now.text),
                        .payload = xstrdup(payload)};
}

envelope_t envelope_reply(const envelope_t *request, const char *payload)
{
    envelope_t reply = envelope_make(request->namespace, ENVELOPE_RESPONSE, payload);
    reply.in_reply_to = xstrdup(request->id);
    return reply;
}

void envelope_free(envelope_t *envelope)
{
    free(envelope->id);
    free(envelope->namespace);
    free(envelope->type);
    free(envelope->in_reply_to);
    free(envelope->timestamp);
    free(envelope->payload);
    free(envelope->shed.name);
    free(envelope->shed.backend);
    free(envelope->shed.server);
    *envelope = (envelope_t){0};
}

bool envelope_is(const envelope_t *envelope, const char *namespace, const char *type)
{
    return str_equal(envelope->namespace, namespace) && str_equal(envelope->type, type);
}

// The length of the start of `text` that JSON spells as it is. Nearly every field is all that, and
// skipping the JSON library for those takes a good part off a round trip.
static size_t plain_length(const char *text)
{
    size_t length = 0;
    while (text[length] >= ' ' && text[length] <= '~' && text[length] != '"' &&
           text[length] != '\\')
        length++;
    return length;
}

// `lead` is all that comes before the value. NULL is written as "".
static void append_string(buf_t *out, const char *lead, const char *value)
{
    buf_puts(out, lead);
    if (value && value[plain_length(value)]) {
        autojson json_t *holder = json_object();
        json_put_string(holder, "value", value);
        autofree char *text = json_dumps(json_object_get(holder, "value"), JSON_ENCODE_ANY);
        buf_puts(out, text ? text : "\"\"");
    } else {
        buf_puts(out, "\"");
        buf_puts(out, value ? value : "");
        buf_puts(out, "\"");
    }
}

char *envelope_encode(const envelope_t *envelope)
{
    const char *payload = envelope->payload ? envelope->payload : "null";
    buf_t out = {0};
    buf_reserve(&out, strlen(payload) + USUAL_FIELDS_BYTES);
    append_string(&out, "{\"id\":", envelope->id);
    append_string(&out, ",\"namespace\":", envelope->namespace);
    append_string(&out, ",\"type\":", envelope->type);
    if (!str_empty(envelope->in_reply_to))
        append_string(&out, ",\"in_reply_to\":", envelope->in_reply_to);
    buf_puts(&out, envelope->final ? ",\"final\":true" : ",\"final\":false");
    // Go readers refuse an empty time; this is the one that they take to mean none.
    append_string(&out, ",\"timestamp\":",
                  envelope->timestamp ? envelope->timestamp : "0001-01-01T00:00:00Z");
    buf_puts(&out, ",\"payload\":");
    buf_puts(&out, payload);
    if (envelope->shed.name) {
        append_string(&out, ",\"shed\":{\"name\":", envelope->shed.name);
        append_string(&out, ",\"backend\":", envelope->shed.backend);
        append_string(&out, ",\"server\":", envelope->shed.server);
        buf_puts(&out, "}");
    }
    buf_puts(&out, "}");
    return buf_take(&out);
}

bool envelope_append_frame(buf_t *out, const envelope_t *envelope, err_t *err)
{
    autofree char *text = envelope_encode(envelope);
    return frame_append_text(out, FRAME_MESSAGE, text, err);
}

static bool is_null(const char *text)
{
    return !text || str_equal(text, "null");
}

static bool read_string(const char *name, const char *text, char **field, err_t *err)
{
    if (is_null(text))
        return true;
    if (strlen(text) > ENVELOPE_FIELD_MAX)
        return err_set(err, "'%s' is longer than the limit of %d bytes", name, ENVELOPE_FIELD_MAX);
    size_t plain = plain_length(text + 1);
    if (text[0] == '"' && text[1 + plain] == '"') {
        *field = plain ? xstrndup(text + 1, plain) : NULL;
        return true;
    }
    autojson json_t *value = text[0] == '"' ? json_loads(text, JSON_DECODE_ANY, NULL) : NULL;
    if (!value)
        return err_set(err, "'%s' must be a string of UTF-8 text", name);
    *field = json_string_length(value) ? xstrdup(json_string_value(value)) : NULL;
    return true;
}

static bool read_timestamp(const char *text, envelope_t *envelope, err_t *err)
{
    int64_t unused;
    return read_string("timestamp", text, &envelope->timestamp, err) &&
           (!envelope->timestamp || timestamp_parse(envelope->timestamp, &unused) ||
            err_set(err, "'timestamp' must be an RFC 3339 time"));
}

static bool read_final(const char *text, envelope_t *envelope, err_t *err)
{
    envelope->final = str_equal(text, "true");
    return envelope->final || is_null(text) || str_equal(text, "false") ||
           err_set(err, "'final' must be true or false");
}

static bool read_shed(const char *text, envelope_t *envelope, err_t *err)
{
    if (is_null(text))
        return true;
    char *values[3];
    bool read =
        json_scan_pick(text, strlen(text), STRINGS("name", "backend", "server"), values, err) &&
        read_string("name", values[0], &envelope->shed.name, err) &&
        read_string("backend", values[1], &envelope->shed.backend, err) &&
        read_string("server", values[2], &envelope->shed.server, err);
    for (size_t i = 0; i < ARRAY_LEN(values); i++)
        free(values[i]);
    return read || err_wrap(err, "'shed'");
}

bool envelope_decode(const char *bytes, size_t length, envelope_t *envelope, err_t *err)
{
    enum {
        ID,
        NAMESPACE,
        TYPE,
        IN_REPLY_TO,
        FINAL,
        TIMESTAMP,
        PAYLOAD,
        SHED,
        FIELDS
    };
    static const char *const names[FIELDS + 1] = {"id",    "namespace", "type",    "in_reply_to",
                                                  "final", "timestamp", "payload", "shed"};
    char *values[FIELDS];
    *envelope = (envelope_t){0};
    bool read = json_scan_pick(bytes, length, names, values, err) &&
                read_string(names[ID], values[ID], &envelope->id, err) &&
                read_string(names[NAMESPACE], values[NAMESPACE], &envelope->namespace, err) &&
                read_string(names[TYPE], values[TYPE], &envelope->type, err) &&
                read_string(names[IN_REPLY_TO], values[IN_REPLY_TO], &envelope->in_reply_to, err) &&
                read_final(values[FINAL], envelope, err) &&
                read_timestamp(values[TIMESTAMP], envelope, err) &&
                read_shed(values[SHED], envelope, err);
    if (!is_null(values[PAYLOAD])) {
        envelope->payload = values[PAYLOAD];
        values[PAYLOAD] = NULL;
    }
    for (size_t i = 0; i < FIELDS; i++)
        free(values[i]);
    if (!read)
        envelope_free(envelope);
    return read;
}
