#include "base/mem.h"
#include "base/units.h"
#include "tests/unit/unit.h"

typedef struct {
    const char *text;
    int64_t value; // -1 if the text is refused
} example_t;

static void check(bool (*parse)(const char *, int64_t *), const example_t *examples)
{
    for (; examples->text; examples++) {
        int64_t value = -1;
        bool parsed = parse(examples->text, &value);
        if (parsed != (examples->value >= 0) || value != examples->value)
            fail_msg("'%s' gave %lld", examples->text, (long long)value);
    }
}

TEST(durations_are_read_as_go_reads_them)
{
    const example_t examples[] = {
        {"90s", 90000}, {"1h30m", 5400000}, {"1.5h", 5400000}, {".5s", 500}, {"300ms", 300},
        {"0", 0},       {"+2m", 120000},    {"1µs", 1},        {"", -1},     {"90", -1},
        {"-1s", -1},    {"1d", -1},         {"1h30", -1},      {".s", -1},   {"1,5s", -1},
        {"5min", -1},   {"9999999h", -1},   {NULL, 0},
    };
    check(duration_parse, examples);
}

TEST(a_formatted_duration_reads_back)
{
    assert_string_equal(duration_format(5400000).text, "1h30m");
    assert_string_equal(duration_format(61500).text, "1m1.5s");
    uint32_t seed = 7;
    for (int round = 0; round < 10000; round++) {
        int64_t ms = unit_random(&seed) >> round % 32, read;
        assert_true(duration_parse(duration_format(ms).text, &read));
        assert_int_equal(read, ms);
    }
}

TEST(an_uptime_has_two_units)
{
    assert_string_equal(duration_format_rough(-5).text, "0s");
    assert_string_equal(duration_format_rough(59999).text, "59s");
    assert_string_equal(duration_format_rough(300000).text, "5m");
    assert_string_equal(duration_format_rough(9000000).text, "2h 30m");
    assert_string_equal(duration_format_rough(90000000).text, "1d 1h");
}

TEST(sizes_are_powers_of_1024)
{
    const example_t examples[] = {
        {"5G", 5 * GIB},  {"2048M", 2 * GIB}, {"1.5 GiB", 1536 * MIB},
        {"5gb", 5 * GIB}, {"4096", 4096},     {"12B", 12},
        {"1k", 1024},     {"", -1},           {"G", -1},
        {"1.5", -1},      {"-1G", -1},        {"5GG", -1},
        {"1,5G", -1},     {"9999999T", -1},   {"99999999999999999999", -1},
        {NULL, 0},
    };
    check(size_parse, examples);
    assert_string_equal(size_format(512).text, "512 B");
    assert_string_equal(size_format(MIB - 1).text, "1.0 MB");
    assert_string_equal(size_format(2150 * MIB).text, "2.1 GB");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(durations_are_read_as_go_reads_them),
        cmocka_unit_test(a_formatted_duration_reads_back),
        cmocka_unit_test(an_uptime_has_two_units),
        cmocka_unit_test(sizes_are_powers_of_1024),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
