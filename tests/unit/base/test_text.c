// Buffers, text and timestamps.
#include "tests/unit/unit.h"

#include "base/buf.h"
#include "base/clock.h"
#include "base/err.h"
#include "base/strv.h"
#include "base/text.h"

TEST(a_buffer_is_a_queue)
{
    autobuf buf_t buf = {0};
    uint32_t seed = 1;
    unsigned char written = 0, read = 0;
    for (int round = 0; round < 5000; round++) {
        for (size_t count = unit_random(&seed) % 100; count > 0; count--, written++)
            buf_append(&buf, &written, 1);
        size_t count = unit_random(&seed) % (buf_len(&buf) + 1);
        for (size_t i = 0; i < count; i++)
            assert_int_equal((unsigned char)buf_data(&buf)[i], read++);
        buf_consume(&buf, count);
        assert_int_equal(buf_data(&buf)[buf_len(&buf)], 0);
    }
    assert_true(buf.capacity < 4 * KIB);
}

TEST(formatted_text_of_any_length_is_appended_whole)
{
    for (int width = 1; width < 600; width++) {
        autobuf buf_t buf = {0};
        buf_printf(&buf, "%*s", width, "x");
        buf_printf(&buf, "%s", buf_data(&buf));
        autofree char *wanted = xasprintf("%*s%*s", width, "x", width, "x");
        assert_string_equal(buf_data(&buf), wanted);
    }
}

TEST(cleaning_keeps_text_and_nothing_else)
{
    static const char dirty[] = "é\033[1;31mred\r\n\t\033]0\a\xC2\x9B\xC0\xAF\xED\xA0\x80";
    autofree char *lines = text_clean(dirty, sizeof dirty, TEXT_LINES);
    assert_string_equal(lines, "éred\n\t�]0��������");
    autofree char *line = text_clean("a\nb", 3, TEXT_ONE_LINE);
    assert_string_equal(line, "a b");
}

TEST(cleaned_noise_is_valid_and_stays_so)
{
    uint32_t seed = 7;
    for (int round = 0; round < 2000; round++) {
        char noise[24];
        for (size_t i = 0; i < sizeof noise; i++)
            noise[i] = (char)unit_random(&seed);
        autofree char *once = text_clean(noise, sizeof noise, TEXT_LINES);
        autofree char *twice = text_clean(once, strlen(once), TEXT_LINES);
        assert_true(utf8_valid(once, strlen(once)) && !strchr(once, '\033'));
        assert_string_equal(once, twice);
    }
}

TEST(a_long_error_is_cut_between_characters)
{
    autobuf buf_t text = {0};
    for (int i = 0; i < 3000; i++)
        buf_puts(&text, "€");
    err_t err;
    err_code(&err, 3, "%s", buf_data(&text));
    err_wrap(&err, "ab");
    assert_true(err.code == 3 && str_starts(err.text, "ab: €"));
    assert_true(utf8_valid(err.text, strlen(err.text)));
}

TEST(words_and_numbers)
{
    autofree char *quoted = text_shell_quote("it's $x");
    assert_string_equal(quoted, "'it'\\''s $x'");
    assert_string_equal(text_nearest("htp_Port", STRINGS("ssh_port", "http_port")), "http_port");
    assert_null(text_nearest("colour", STRINGS("ssh_port", "name")));
    int64_t value;
    assert_true(text_to_int("-12", -20, 20, &value) && value == -12);
    for (const char *const *bad = STRINGS("", "-", " 1", "1 ", "+1", "21", "99999999999999999999");
         *bad; bad++)
        assert_false(text_to_int(*bad, -20, 20, &value));
}

TEST(timestamps)
{
    int64_t us;
    assert_true(timestamp_parse("2026-01-20T12:00:00.123456789+01:30", &us));
    assert_string_equal(timestamp_format(us).text, "2026-01-20T10:30:00.123456Z");
    assert_string_equal(timestamp_format(0).text, "1970-01-01T00:00:00Z");
    assert_true(timestamp_parse("0001-01-01T00:00:00Z", &us));
    assert_string_equal(timestamp_format(us).text, "0001-01-01T00:00:00Z");
    for (const char *const *bad = STRINGS("", "2026-01-20", "2026-01-20T12:00:00",
                                          "2026-13-01T00:00:00Z", "2026-01-20T12:00:00Zz");
         *bad; bad++)
        assert_false(timestamp_parse(*bad, &us));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_buffer_is_a_queue),
        cmocka_unit_test(formatted_text_of_any_length_is_appended_whole),
        cmocka_unit_test(cleaning_keeps_text_and_nothing_else),
        cmocka_unit_test(cleaned_noise_is_valid_and_stays_so),
        cmocka_unit_test(a_long_error_is_cut_between_characters),
        cmocka_unit_test(words_and_numbers),
        cmocka_unit_test(timestamps),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
