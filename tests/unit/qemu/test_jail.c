// Whom QEMU becomes, and how each version is told.
#include "actors/vmm/qemu/jail.h"
#include "tests/unit/unit.h"

TEST(each_shed_has_a_user_of_its_own_if_there_are_enough)
{
    static const char host[] = "         0          0 4294967295\n";
    assert_true(jail_choose_user(host, 10) > UINT16_MAX);
    assert_int_not_equal(jail_choose_user(host, 10), jail_choose_user(host, 11));
    assert_int_equal(jail_choose_user("0 1000 1\n1 100000 65536\n", 10), 65534);
    assert_int_equal(jail_choose_user("0 1000 1\n", 10), 0);
}

static void expect(const char *help, const char *expected)
{
    autostrv strv_t options = {0};
    jail_options(help, 7, &options);
    autofree char *line = strv_join(&options, " ");
    assert_string_equal(line, expected);
}

TEST(the_options_follow_the_help)
{
    expect("\n-chroot dir\n-runas user\n", "-chroot empty -runas 7:7");
    expect("\n-runas user\n-run-with [chroot=dir]\n", "-run-with chroot=empty -runas 7:7");
    expect("\n-run-with [chroot=dir][user=uid:gid]\n", "-run-with chroot=empty -run-with user=7:7");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_shed_has_a_user_of_its_own_if_there_are_enough),
        cmocka_unit_test(the_options_follow_the_help),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
