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

static void expect(bool has_chroot, bool has_runas, const char *expected)
{
    autostrv strv_t options = {0};
    jail_options(&(qemu_edition_t){.has_chroot = has_chroot, .has_runas = has_runas}, 7, &options);
    autofree char *line = strv_join(&options, " ");
    assert_string_equal(line, expected);
}

TEST(the_options_follow_the_help)
{
    expect(true, true, "-chroot empty -runas 7:7");
    expect(false, true, "-run-with chroot=empty -runas 7:7");
    expect(false, false, "-run-with chroot=empty -run-with user=7:7");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_shed_has_a_user_of_its_own_if_there_are_enough),
        cmocka_unit_test(the_options_follow_the_help),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
