#include "base/file.h"
#include "base/sha256.h"
#include "tests/unit/unit.h"

// The examples of FIPS 180-2.
static const char abc[] = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
static const char million[] = "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0";

TEST(sums_match_the_standard)
{
    assert_string_equal(sha256_bytes("abc", 3).hex, abc);
    autofree char *path = unit_path("million"), *bytes = xcalloc(1000000, 1);
    memset(bytes, 'a', 1000000);
    err_t err;
    sha256_t sum;
    assert_false(sha256_file(path, &sum, &err));
    assert_true(file_replace(path, bytes, 1000000, 0600, &err));
    assert_true(sha256_file(path, &sum, &err));
    assert_string_equal(sum.hex, million);
}

TEST(only_a_whole_sum_parses)
{
    sha256_t sum;
    autofree char *longer = xasprintf("%s/..", abc);
    assert_false(sha256_parse(NULL, &sum) || sha256_parse(abc + 1, &sum) ||
                 sha256_parse(longer, &sum));
    assert_true(sha256_parse(abc, &sum));
    assert_string_equal(sum.hex, abc);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sums_match_the_standard),
        cmocka_unit_test(only_a_whole_sum_parses),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
