#include <errno.h>
#include <iconv.h>

#include "base/text.h"
#include "base/textfile.h"
#include "tests/unit/unit.h"

#define DECODE(literal, err) textfile_decode("f", literal, sizeof(literal) - 1, err)

static void check_encoding(const char *encoding, const char *text, const char *expected)
{
    char bytes[256], *in = (char *)text, *out = bytes;
    size_t in_left = strlen(text), out_left = sizeof bytes;
    iconv_t converter = iconv_open(encoding, "UTF-8");
    assert_int_equal(iconv(converter, &in, &in_left, &out, &out_left), 0);
    iconv_close(converter);
    err_t err;
    autofree char *decoded = textfile_decode("f", bytes, (size_t)(out - bytes), &err);
    assert_non_null(decoded);
    assert_string_equal(decoded, expected);
}

TEST(every_unicode_form_reads_the_same)
{
    static const char clean[] = "a: é€😀\nb\n\nc\n";
    const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    for (size_t i = 0; i < ARRAY_LEN(encodings); i++) {
        check_encoding(encodings[i], clean, clean);
        check_encoding(encodings[i], "\uFEFFa: é€😀\r\nb\r\n\r\nc\r\n", clean);
        check_encoding(encodings[i], "\uFEFF\uFEFFa: é€😀\rb\r\r\uFEFFc\r\x1a", clean);
        check_encoding(encodings[i], "\uFEFF", "");
        check_encoding(encodings[i], "", "");
    }
}

TEST(what_cannot_be_read_names_its_line)
{
    err_t err;
    assert_null(DECODE("a\r\nb\r\ncaf\xe9\r\n", &err));
    assert_contains(err.text, "f:3: this line is not UTF-8");
    assert_null(DECODE("name: a\nb\0c\0", &err));
    assert_contains(err.text, "f:2: this line has a NUL");
    assert_null(DECODE("a\0\n\0b", &err));
    assert_contains(err.text, "f:2: this line is cut off or is not valid UTF-16");
    assert_null(DECODE("a\0\x00\xd8z\0", &err));
    assert_contains(err.text, "f:1: ");
    assert_null(DECODE("a\0\0\0\0\0\x11\0", &err));
    assert_contains(err.text, "not valid UTF-32");
}

TEST(a_missing_file_is_told_apart)
{
    err_t err;
    autofree char *path = unit_path("missing");
    assert_null(textfile_read(path, 10, &err));
    assert_int_equal(errno, ENOENT);
}

TEST(any_bytes_give_clean_text_or_an_error)
{
    static const char alphabet[] = "\0\0\0a\r\n\xff\xfe\xd8\xdc\xc3\xa9";
    uint32_t seed = 1;
    for (int round = 0; round < 20000; round++) {
        size_t length = unit_random(&seed) % 13;
        autofree char *bytes = xcalloc(length ? length : 1, 1);
        for (size_t i = 0; i < length; i++)
            bytes[i] = alphabet[unit_random(&seed) % (sizeof alphabet - 1)];
        err_t err;
        autofree char *text = textfile_decode("f", bytes, length, &err);
        assert_true(text ? utf8_valid(text, strlen(text)) && !strchr(text, '\r')
                         : str_starts(err.text, "f:"));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_unicode_form_reads_the_same),
        cmocka_unit_test(what_cannot_be_read_names_its_line),
        cmocka_unit_test(a_missing_file_is_told_apart),
        cmocka_unit_test(any_bytes_give_clean_text_or_an_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
