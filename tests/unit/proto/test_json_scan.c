// The scanner accepts exactly JSON, and changes nothing but white space.
#include "base/buf.h"
#include "base/json.h"
#include "base/strv.h"
#include "proto/json_scan.h"
#include "tests/unit/unit.h"

static err_t err;

static char *compact(const char *text)
{
    return json_scan_compact(text, strlen(text), &err);
}

TEST(only_white_space_between_tokens_goes)
{
    autofree char *text = compact(" {\r\n\t\"a b\" : [ 1 , { } , [ ] , \" \\\" \" ] }\n");
    assert_string_equal(text, "{\"a b\":[1,{},[],\" \\\" \"]}");
}

TEST(what_a_parser_would_rewrite_or_refuse_is_exact)
{
    const char *const *values =
        STRINGS("0.1", "1e3", "-0", "1E+999", "123456789012345678901234567890", "\"\\u0000\"",
                "\"\\ud800\"", "\"\\/\\u00E9\"", "\"\xff\"", "{\"b\":1,\"a\":2,\"b\":3}", "null");
    for (; *values; values++) {
        autofree char *text = compact(*values);
        assert_string_equal(text, *values);
    }
}

TEST(what_is_not_json_is_refused)
{
    const char *const *values = STRINGS(
        "", " ", "01", "1.", ".5", "+1", "-", "1e", "1 2", "- 1", "tru", "t rue", "truex", "NaN",
        "\"a", "\"\n\"", "\"\\x\"", "\"\\u12\"", "\"\\", "[", "[1,]", "[,1]", "[1}", "[1 2]", "]",
        "{\"a\"}", "{\"a\":}", "{\"a\":1,}", "{a:1}", "{1:1}", "{}}", "{},", "\xef\xbb\xbf{}");
    for (; *values; values++) {
        assert_null(compact(*values));
        assert_contains(err.text, "invalid JSON");
    }
    assert_null(json_scan_compact("1\0", 2, &err));
    assert_null(json_scan_compact("\"\0\"", 3, &err));
}

static char *nested(int depth)
{
    autobuf buf_t text = {0};
    for (int i = 0; i < 2 * depth; i++)
        buf_puts(&text, i < depth ? "[" : "]");
    return compact(buf_data(&text));
}

TEST(depth_is_limited)
{
    autofree char *deepest = nested(JSON_DEPTH_MAX);
    assert_non_null(deepest);
    assert_null(nested(JSON_DEPTH_MAX + 1));
    assert_contains(err.text, "deeper than the limit");
}

TEST(members_are_picked_from_the_top_level_only)
{
    const char *text = "{\"a\":1, \"x\":{\"b\":\"},\\\\\"}, \"\\u0061\": [\":\", {\"c\":2}]}";
    char *values[3];
    assert_true(json_scan_pick(text, strlen(text), STRINGS("a", "b", "x"), values, &err));
    assert_string_equal(values[0], "[\":\",{\"c\":2}]");
    assert_null(values[1]);
    assert_string_equal(values[2], "{\"b\":\"},\\\\\"}");
    free(values[0]);
    free(values[2]);
    assert_false(json_scan_pick("[]", 2, STRINGS("a"), values, &err));
    assert_null(values[0]);
}

TEST(a_key_must_be_the_whole_name)
{
    const char *text = "{\"type\":1,\"\":2,\"typ\":3,\"types\":4,\"t\\u0079p\":5}";
    char *value;
    assert_true(json_scan_pick(text, strlen(text), STRINGS("type"), &value, &err));
    assert_string_equal(value, "1");
    free(value);
}

TEST(it_agrees_with_a_parser_on_damaged_documents)
{
    const char original[] =
        "{\"a\": [1, -2.5, true, null, {\"b\": \"c\\n\"}], \"d\": {}, \"e\": []}";
    const char spares[] = "{}[]\",:\\ -.01nt";
    uint32_t seed = 1;
    int accepted = 0;
    for (int round = 0; round < 20000; round++) {
        char text[sizeof original];
        memcpy(text, original, sizeof text);
        for (uint32_t changes = 1 + unit_random(&seed) % 2; changes > 0; changes--) {
            size_t place = unit_random(&seed) % (sizeof text - 1);
            text[place] = spares[unit_random(&seed) % (sizeof spares - 1)];
        }
        autojson json_t *expected = json_loads(text, JSON_DECODE_ANY, NULL);
        char *value;
        assert_int_equal(json_scan_pick(text, strlen(text), STRINGS("a"), &value, &err),
                         json_is_object(expected));
        autojson json_t *picked = value ? json_loads(value, JSON_DECODE_ANY, NULL) : NULL;
        const json_t *member = json_object_get(expected, "a");
        assert_true(member ? json_equal(member, picked) : !value);
        accepted += value != NULL;
        free(value);
    }
    assert_true(accepted > 500);
}

TEST(the_empty_key_can_be_picked)
{
    static const char text[] = "{\"\":0,\"a\":1}";
    autofree char *value = NULL;
    assert_true(json_scan_pick(text, strlen(text), STRINGS(""), &value, &(err_t){0}));
    assert_string_equal(value, "0");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_white_space_between_tokens_goes),
        cmocka_unit_test(what_a_parser_would_rewrite_or_refuse_is_exact),
        cmocka_unit_test(what_is_not_json_is_refused),
        cmocka_unit_test(depth_is_limited),
        cmocka_unit_test(members_are_picked_from_the_top_level_only),
        cmocka_unit_test(a_key_must_be_the_whole_name),
        cmocka_unit_test(it_agrees_with_a_parser_on_damaged_documents),
        cmocka_unit_test(the_empty_key_can_be_picked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
