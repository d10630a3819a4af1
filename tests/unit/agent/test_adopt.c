#include "agent/adopt.h"
#include "tests/unit/agent/etc.h"
#include "tests/unit/unit.h"

#define ROOT "root:x:0:0::/root:/bin/sh\n"

static bool add_user(const char *etc)
{
    bool added;
    err_t err;
    if (!adopt_add_user(etc, &added, &err))
        fail_msg("%s", err.text);
    return added;
}

TEST(an_empty_image_gets_root_and_shed)
{
    assert_true(add_user(etc_new()));
    assert_contains(etc_get("passwd"), ROOT "shed:x:1000:1000::/home/shed:/bin/");
    assert_string_equal(etc_get("group"), "root:x:0:\nshed:x:1000:\n");
    assert_contains(etc_get("sudoers.d/shed"), "NOPASSWD");
}

TEST(shed_comes_before_whoever_has_its_uid)
{
    const char *etc = etc_new();
    etc_put("passwd", ROOT "\nbroken\nshedding:x:10000:1000::/:\nubuntu:x:1000:1000::/u:/bin/sh");
    etc_put("group", "root:x:0:\nubuntu:x:1000:\n");
    etc_put("shadow", "root:*:1::::::");
    assert_true(add_user(etc));
    assert_contains(etc_get("passwd"), "shedding:x:10000:1000::/:\nshed:x:1000:1000:");
    assert_contains(etc_get("passwd"), "sh\nubuntu:x:1000:1000::/u:/bin/sh\n");
    assert_string_equal(etc_get("group"), "root:x:0:\nubuntu:x:1000:\n");
    assert_string_equal(etc_get("shadow"), "root:*:1::::::\nshed:*:::::::\n");
    assert_false(add_user(etc));
}

TEST(the_images_own_shed_is_left_alone)
{
    const char *etc = etc_new();
    etc_put("passwd", "shed:x:501:20::/srv:/bin/zsh");
    assert_false(add_user(etc));
    assert_string_equal(etc_get("passwd"), "shed:x:501:20::/srv:/bin/zsh");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_empty_image_gets_root_and_shed),
        cmocka_unit_test(shed_comes_before_whoever_has_its_uid),
        cmocka_unit_test(the_images_own_shed_is_left_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
