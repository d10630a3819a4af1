// The syntax of environment.d.
#include "agent/environment.h"
#include "tests/unit/unit.h"

TEST(values_are_unquoted_and_expanded)
{
    const char *const cases[][2] = {
        {" V = a b ", "a b"},
        {"V=\"a $SET \\\"b\\\" \"", "a yes \"b\" "},
        {"V='$SET'", "$SET"},
        {"export V=x=y", "x=y"},
        {"V=", ""},
        {"V=$SET/${SET}s/$UNSET.", "yes/yess/."},
        {"V=${UNSET:-${SET}!}${SET:-no}", "yes!yes"},
        {"V=/lib${UNSET:+:$UNSET}${SET:+:$SET}", "/lib:yes"},
        {"V=\\$SET $ $1 ${ ${SET C:\\dir", "$SET $ $1 ${ ${SET C:\\dir"},
        {"V=${UNSET:-open", "open"},
        {"V=a\\\nb", "ab"},
        {"# V=no\\\nV=1\n;V=2\n\nnonsense\n=3\nV V=4\nV=${V}5", "15"},
    };
    setenv("SET", "yes", true);
    unsetenv("UNSET");
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        unsetenv("V");
        environment_read(cases[i][0]);
        assert_non_null(getenv("V"));
        assert_string_equal(getenv("V"), cases[i][1]);
    }
}

TEST(a_value_never_outgrows_what_the_kernel_would_run)
{
    environment_read("V=x");
    for (int i = 0; i < 40; i++)
        environment_read("V=$V$V");
    const char *value = getenv("V");
    assert_int_equal(value ? strlen(value) : 0, 64 * KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(values_are_unquoted_and_expanded),
        cmocka_unit_test(a_value_never_outgrows_what_the_kernel_would_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
