#include "proto/envelope.h"

#include <string.h>

#include "base/clock.h"
#include "base/json.h"
#include "base/strv.h"
#include "proto/agentproto.h"
#include "proto/json_scan.h"
#include "proto/uuid.h"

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

// Sets a member that is written even when it is empty.
static void put_always(json_t *object, const char *key, const char *value)
{
    if (str_empty(value))
        json_object_set_new(object, key, json_string(""));
    else
        json_put_string(object, key, value);
}

static void append_shed(buf_t *out, const envelope_t *envelope)
{
    autojson json_t *shed = json_object();
    put_always(shed, "name", envelope->shed.name);
    put_always(shed, "backend", envelope->shed.backend);
    put_always(shed, "server", envelope->shed.server);
    autofree char *text = json_line(shed);
    buf_printf(out, ",\"shed\":%s", text);
}

char *envelope_encode(const envelope_t *envelope)
{
    autojson json_t *head = json_object();
    put_always(head, "id", envelope->id);
    put_always(head, "namespace", envelope->namespace);
    put_always(head, "type", envelope->type);
    json_put_string(head, "in_reply_to", envelope->in_reply_to);
    json_object_set_new(head, "final", json_boolean(envelope->final));
    // Go readers refuse an empty time; this is the one that they take to mean none.
    put_always(head, "timestamp",
               envelope->timestamp ? envelope->timestamp : "0001-01-01T00:00:00Z");
    autofree char *text = json_line(head);

    buf_t out = {0};
    buf_append(&out, text, strlen(text) - 1);
    buf_puts(&out, ",\"payload\":");
    buf_puts(&out, envelope->payload ? envelope->payload : "null");
    if (envelope->shed.name)
        append_shed(&out, envelope);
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
