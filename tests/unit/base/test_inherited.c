// What a process inherits: its environment and its limits.
#include <sys/resource.h>

#include "base/env.h"
#include "base/rlimit.h"
#include "tests/unit/unit.h"

TEST(a_given_variable_hides_only_its_namesake)
{
    setenv("SHED_A", "ours", true);
    setenv("SHED_AB", "ours", true);
    autostrv strv_t env = {0};
    strv_add(&env, "SHED_A=given");
    env_inherit(&env);
    assert_true(strv_has(&env, "SHED_A=given") && strv_has(&env, "SHED_AB=ours"));
    assert_false(strv_has(&env, "SHED_A=ours"));
}

TEST(the_limit_on_open_files_is_raised)
{
    struct rlimit before, after;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &before), 0);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){64, before.rlim_max}), 0);
    rlimit_raise_files();
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &after), 0);
    assert_true(after.rlim_cur > 64 && after.rlim_max == before.rlim_max);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_given_variable_hides_only_its_namesake),
        cmocka_unit_test(the_limit_on_open_files_is_raised),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
