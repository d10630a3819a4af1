// Envelopes keep their documented shape, and their payload's bytes.
#include "base/clock.h"
#include "proto/agentproto.h"
#include "proto/envelope.h"
#include "proto/uuid.h"
#include "tests/unit/unit.h"

static err_t err;

static bool decode(const char *text, envelope_t *envelope)
{
    return envelope_decode(text, strlen(text), envelope, &err);
}

TEST(a_whole_envelope_survives_a_round_trip)
{
    const char *text = "{\"id\":\"1\",\"namespace\":\"op\",\"type\":\"response\","
                       "\"in_reply_to\":\"0\",\"final\":true,"
                       "\"timestamp\":\"2026-03-29T12:00:00.5+02:00\","
                       "\"payload\":{\"z\":0.1,\"a\":[1e999,\"\\u0000\"]},"
                       "\"shed\":{\"name\":\"dev\",\"backend\":\"vz\",\"server\":\"mini\"}}";
    autoenvelope envelope_t envelope = {0};
    assert_true(decode(text, &envelope));
    assert_true(envelope_is(&envelope, "op", ENVELOPE_RESPONSE));
    assert_string_equal(envelope.shed.server, "mini");
    autofree char *again = envelope_encode(&envelope);
    assert_string_equal(again, text);
}

TEST(missing_and_unknown_fields_are_no_error)
{
    autoenvelope envelope_t envelope = {0};
    assert_true(
        decode("{\"in_reply_to\":\"\",\"payload\":null,\"shed\":null,\"new\":1e999}", &envelope));
    assert_null(envelope.payload);
    assert_null(envelope.in_reply_to);
    autofree char *text = envelope_encode(&envelope);
    assert_string_equal(text, "{\"id\":\"\",\"namespace\":\"\",\"type\":\"\",\"final\":false,"
                              "\"timestamp\":\"0001-01-01T00:00:00Z\",\"payload\":null}");
}

TEST(a_bad_field_is_named)
{
    const char *const cases[][2] = {
        {"{\"id\":1,\"payload\":{}}", "'id'"},
        {"{\"id\":\"a\",\"namespace\":\"a\\u0000b\"}", "'namespace'"},
        {"{\"final\":\"yes\"}", "'final'"},
        {"{\"timestamp\":\"noon\"}", "'timestamp'"},
        {"{\"shed\":[]}", "'shed'"},
        {"{\"shed\":{\"name\":\"a\",\"server\":2}}", "'server'"},
        {"[]", "object"},
        {"{\"payload\":{]}", "invalid JSON"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        envelope_t envelope;
        assert_false(decode(cases[i][0], &envelope));
        assert_contains(err.text, cases[i][1]);
        assert_null(envelope.id);
    }
}

TEST(a_reply_names_its_request)
{
    autoenvelope envelope_t request = envelope_make(NAMESPACE_HEALTH, ENVELOPE_REQUEST, NULL);
    autoenvelope envelope_t reply = envelope_reply(&request, "{}");
    autobuf buf_t wire = {0};
    assert_true(envelope_append_frame(&wire, &reply, &err));
    frame_t frame;
    assert_int_equal(frame_peek(&wire, &frame), FRAME_READY);
    assert_int_equal(frame.type, 0x20);
    autoenvelope envelope_t read = {0};
    assert_true(envelope_decode(frame.payload, frame.length, &read, &err));
    assert_true(envelope_is(&read, "system:health", "response") && read.final);
    assert_string_equal(read.in_reply_to, request.id);
    assert_string_not_equal(read.id, request.id);
    assert_string_equal(read.payload, "{}");
}

TEST(an_id_is_a_version_7_uuid_of_the_present_time)
{
    int64_t before_ms = clock_wall_us() / 1000;
    uuid_text_t id = uuid_v7();
    assert_int_equal(strlen(id.text), 36);
    assert_true(id.text[8] == '-' && id.text[13] == '-' && id.text[18] == '-');
    assert_true(id.text[23] == '-' && id.text[14] == '7' && strchr("89ab", id.text[19]));
    int64_t made_ms = strtoll(id.text, NULL, 16) << 16 | strtoll(id.text + 9, NULL, 16);
    assert_in_range(made_ms, before_ms, clock_wall_us() / 1000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_whole_envelope_survives_a_round_trip),
        cmocka_unit_test(missing_and_unknown_fields_are_no_error),
        cmocka_unit_test(a_bad_field_is_named),
        cmocka_unit_test(a_reply_names_its_request),
        cmocka_unit_test(an_id_is_a_version_7_uuid_of_the_present_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
