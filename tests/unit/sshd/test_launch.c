#include "actors/sshd/launch.h"
#include "tests/unit/unit.h"

#define autolaunch __attribute__((cleanup(launch_free)))

TEST(only_locale_variables_pass)
{
    autolaunch launch_t launch = {0};
    const char *const refused[] = {"PATH", "LD_PRELOAD", "LANGUAGE", "LC_A=B", "LC_ X", ""};
    for (size_t i = 0; i < ARRAY_LEN(refused); i++)
        assert_false(launch_set_variable(&launch, refused[i], "x"));
    assert_true(launch_set_variable(&launch, "LANG", "de_DE.UTF-8"));
    assert_true(launch_set_variable(&launch, "LC_TERMINAL", "a=b c"));
    autofree char *all = strv_join(&launch.env, "|");
    assert_string_equal(all, "LANG=de_DE.UTF-8|LC_TERMINAL=a=b c");
}

TEST(variables_are_limited_in_size_and_number)
{
    autolaunch launch_t launch = {0};
    autofree char *huge = xasprintf("%*s", LAUNCH_TEXT_MAX + 1, "");
    assert_false(launch_set_variable(&launch, "LANG", huge));
    assert_false(launch_set_terminal(&launch, huge, &(strv_t){0}));
    for (int i = 0; i < LAUNCH_VARIABLES_MAX; i++)
        assert_true(launch_set_variable(&launch, "LC_X", "x"));
    assert_false(launch_set_variable(&launch, "LC_X", "x"));
}

TEST(a_mapping_needs_the_whole_name)
{
    autostrv strv_t mappings = {0};
    strv_add(&mappings, "xterm-ghostty=xterm-256color");
    autolaunch launch_t launch = {0};
    assert_true(launch_set_terminal(&launch, "xterm", &mappings));
    assert_false(launch_set_terminal(&launch, "vt100", &mappings));
    autofree char *all = strv_join(&launch.env, "|");
    assert_string_equal(all, "TERM=xterm");
}

TEST(huge_sizes_do_not_wrap)
{
    launch_t launch = {0};
    launch_set_size(&launch, 65536, -1);
    assert_true(launch.rows == UINT16_MAX && launch.cols == UINT16_MAX);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_locale_variables_pass),
        cmocka_unit_test(variables_are_limited_in_size_and_number),
        cmocka_unit_test(a_mapping_needs_the_whole_name),
        cmocka_unit_test(huge_sizes_do_not_wrap),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
