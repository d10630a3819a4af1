// Reading a shed's record.
#include "proto/record.h"
#include "tests/unit/unit.h"

static json_t *smallest(void)
{
    return json_pack("{si ss ss ss}", "version", RECORD_VERSION, "name", "web", "created_at",
                     "2026-01-20T12:00:00Z", "backend", "qemu");
}

TEST(an_empty_string_is_a_missing_one)
{
    err_t err;
    autorecord record_t record = {0};
    for (const char *const *key = STRINGS("name", "created_at", "backend"); *key; key++) {
        autojson json_t *json = smallest();
        json_object_set_new(json, *key, json_string(""));
        assert_false(record_from_json(json, &record, &err));
        assert_contains(err.text, "is missing");
    }
    autojson json_t *json = smallest();
    json_object_set_new(json, "landing_dir", json_string(""));
    assert_true(record_from_json(json, &record, &err));
    assert_null(record.landing_dir);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(an_empty_string_is_a_missing_one)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
