// The bus: the scanner that checks a payload without parsing it, and the envelope around one.
#include "base/json.h"
#include "base/text.h"
#include "proto/envelope.h"
#include "proto/json_scan.h"
#include "tests/fuzz/fuzz.h"

static json_t *parse(const char *bytes, size_t length, json_error_t *error)
{
    return json_loadb(bytes, length, JSON_DECODE_ANY | JSON_ALLOW_NUL, error);
}

// The scanner passes these on, as Go does, where jansson refuses them.
static bool is_beyond_jansson(const json_error_t *error)
{
    enum json_error_code code = json_error_code(error);
    return code == json_error_invalid_utf8 || code == json_error_numeric_overflow ||
           code == json_error_stack_overflow || code == json_error_null_byte_in_key ||
           str_starts(error->text, "invalid Unicode");
}

static void check_picking(input_t input, const json_t *object)
{
    const char *const *names = STRINGS("id", "payload", "");
    char *values[3];
    err_t err;
    bool picked = json_scan_pick(input.bytes, input.length, names, values, &err);
    CHECK(!object || picked == json_is_object(object));
    for (size_t i = 0; i < ARRAY_LEN(values); i++) {
        autofree char *text = values[i];
        autojson json_t *value = text ? parse(text, strlen(text), NULL) : NULL;
        const json_t *member = json_object_get(object, names[i]);
        CHECK(!object || (member ? json_equal(member, value) : !text));
    }
}

// jansson is the second opinion.
static void check_scanner(input_t input)
{
    err_t err;
    json_error_t error;
    autofree char *compact = json_scan_compact(input.bytes, input.length, &err);
    // It overlooks a NUL that follows a number or a word.
    bool has_nul = memchr(input.bytes, 0, input.length);
    autojson json_t *value = has_nul ? NULL : parse(input.bytes, input.length, &error);
    check_picking(input, value);
    if (!compact) {
        check_error(&err);
        CHECK(!value);
        return;
    }
    CHECK(!has_nul && (value || is_beyond_jansson(&error)));
    CHECK(!strpbrk(compact, "\r\n\t"));
    autojson json_t *compact_value = parse(compact, strlen(compact), NULL);
    CHECK(!value || json_equal(value, compact_value));
    autofree char *again = json_scan_compact(compact, strlen(compact), &err);
    CHECK(str_equal(compact, again));
}

static void check_envelope(input_t input)
{
    err_t err;
    autoenvelope envelope_t sent = {0}, got = {0};
    if (!envelope_decode(input.bytes, input.length, &sent, &err)) {
        check_error(&err);
        CHECK(!sent.id && !sent.payload && !sent.shed.name);
        return;
    }
    autofree char *line = envelope_encode(&sent);
    CHECK(!strpbrk(line, "\r\n"));
    CHECK(envelope_decode(line, strlen(line), &got, &err));
    CHECK(str_equal(sent.id, got.id) && envelope_is(&got, sent.namespace, sent.type));
    CHECK(str_equal(sent.in_reply_to, got.in_reply_to) && sent.final == got.final);
    CHECK(str_equal(sent.payload, got.payload) && str_equal(sent.shed.name, got.shed.name));
    CHECK(!sent.timestamp || str_equal(sent.timestamp, got.timestamp));
    CHECK(!sent.namespace || utf8_valid(sent.namespace, strlen(sent.namespace)));

    // A listener with a real parser sees the namespace that the server routed by.
    autojson json_t *object = parse(input.bytes, input.length, NULL);
    const char *namespace = json_get_string(object, "namespace");
    CHECK(!object || str_equal(str_empty(namespace) ? NULL : namespace, sent.namespace));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_scanner,
     .seeds = SEEDS(BYTES("{ \"id\": [1, -0.5e+3, true, null], \"p\\u0061yload\": {\"\": \"}\"} }"),
                    BYTES("[[], {}, \"\\ud83d\\ude00\\n\\\"\", 1e999, false]"))},
    {.check = check_envelope,
     .seeds = SEEDS(BYTES("{\"id\":\"1\",\"namespace\":\"n\\u00e9\",\"type\":\"request\","
                          "\"in_reply_to\":\"0\",\"final\":true,\"payload\":{\"a\":[1.0]},"
                          "\"timestamp\":\"2026-01-02T03:04:05.678+01:00\","
                          "\"shed\":{\"name\":\"web\",\"backend\":\"qemu\",\"server\":\"s\"}}"))},
    {0},
};

const char *const fuzz_words[] = {
    "null", "true",    "false", "[]",   "{}",           "\\u0000",        "\\ud800", "\\\\",
    "\\\"", "\"id\":", "\"\":", "1E-0", "\"payload\":", "\"namespace\":", NULL};
