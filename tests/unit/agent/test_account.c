// Users and groups, from the files alone.
#include "agent/account.h"
#include "base/file.h"
#include "etc.h"
#include "tests/unit/unit.h"

static err_t err;

TEST(a_user_has_a_home_and_groups)
{
    const char *etc = etc_new();
    etc_put("passwd", "broken\nshedder:x:5:5::/a:\nshed:x:1000:100:Shed:/home/shed:/bin/sh");
    etc_put("group", "users:x:100:shed\nsudo:x:27:a,shed\r\nother:x:9:shedder\nbad:x:-1:shed\n");
    account_t account;
    assert_true(account_load(etc, "shed", &account, &err));
    assert_string_equal(account.home, "/home/shed");
    assert_true(account.uid == 1000 && account.gid == 100);
    assert_int_equal(account.group_count, 2);
    assert_true(account.groups[0] == 100 && account.groups[1] == 27);
    account_free(&account);
}

TEST(without_the_user_it_is_root)
{
    const char *etc = etc_new();
    account_t account;
    assert_true(account_load(etc, "shed", &account, &err));
    assert_true(account.uid == 0 && account.gid == 0);
    assert_string_equal(account.home, "/root");
    account_free(&account);
    etc_put("passwd", "a:x:7:7::/a:\nadmin:x:0:0::/admin:/bin/sh\n");
    assert_true(account_load(etc, "shed", &account, &err));
    assert_string_equal(account.name, "admin");
    account_free(&account);
}

TEST(an_unreadable_file_does_not_grant_root)
{
    const char *etc = etc_new();
    autofree char *passwd = path_join(etc, "passwd");
    assert_true(dir_make(passwd, &err));
    account_t account;
    assert_false(account_load(etc, "shed", &account, &err));
    assert_contains(err.text, passwd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_user_has_a_home_and_groups),
        cmocka_unit_test(without_the_user_it_is_root),
        cmocka_unit_test(an_unreadable_file_does_not_grant_root),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
