// A shed's name and ids follow it, and the user's edits stay.
#include "agent/identity.h"
#include "etc.h"
#include "tests/unit/unit.h"

static void boot(const char *etc, const char *name, const char *dns, const char *expected_hostname)
{
    autofree char *hostname = identity_write(etc, name, NULL, dns);
    assert_string_equal(hostname, expected_hostname);
}

TEST(the_first_boot_replaces_what_the_image_brought)
{
    const char *etc = etc_new();
    etc_put("hostname", "builder\n");
    etc_put("resolv.conf", "nameserver 10.9.9.9\n");
    etc_put("machine-id", "00000000000000000000000000000000\n");
    boot(etc, "dev", "10.0.0.1", "dev");
    assert_string_equal(etc_get("hostname"), "dev\n");
    assert_contains(etc_get("resolv.conf"), "\nnameserver 10.0.0.1\n");
    assert_contains(etc_get("hosts"), "127.0.0.1\tlocalhost\n");
    assert_contains(etc_get("hosts"), "127.0.1.1\tdev ");
    assert_int_equal(strspn(etc_get("machine-id"), "0123456789abcdef"), 32);
    assert_true(strspn(etc_get("machine-id"), "0") < 32);
}

TEST(the_machine_id_lasts_as_long_as_the_name)
{
    const char *etc = etc_new();
    boot(etc, "dev", NULL, "dev");
    autofree char *first = xstrdup(etc_get("machine-id"));
    boot(etc, "dev", NULL, "dev");
    assert_string_equal(etc_get("machine-id"), first);
    boot(etc, "copy", NULL, "copy");
    assert_string_not_equal(etc_get("machine-id"), first);
    etc_put("machine-id", "");
    boot(etc, "copy", NULL, "copy");
    assert_int_equal(strlen(etc_get("machine-id")), 33);
}

TEST(a_copy_under_the_same_name_is_another_machine)
{
    const char *etc = etc_new();
    free(identity_write(etc, "dev", "one", NULL));
    autofree char *first = xstrdup(etc_get("machine-id"));
    etc_put("hostname", "box\n");
    free(identity_write(etc, "dev", "one", NULL));
    assert_string_equal(etc_get("machine-id"), first);
    free(identity_write(etc, "dev", "two", NULL));
    assert_string_not_equal(etc_get("machine-id"), first);
    assert_string_equal(etc_get("hostname"), "dev\n");
}

TEST(only_our_line_of_hosts_changes)
{
    const char *etc = etc_new();
    etc_put("hosts", "127.0.0.1 localhost\n\n127.0.1.1 old # set by shed\n10.0.0.5 db");
    boot(etc, "dev", NULL, "dev");
    boot(etc, "dev", NULL, "dev");
    assert_string_equal(etc_get("hosts"),
                        "127.0.0.1 localhost\n\n127.0.1.1\tdev # set by shed\n10.0.0.5 db\n");
}

TEST(the_resolver_is_ours_until_the_user_takes_it)
{
    const char *etc = etc_new();
    boot(etc, "dev", "10.0.0.1", "dev");
    boot(etc, "dev", "10.0.0.2", "dev");
    assert_contains(etc_get("resolv.conf"), "nameserver 10.0.0.2\n");
    etc_put("resolv.conf", "nameserver 10.1.1.1\n");
    boot(etc, "copy", "10.0.0.2", "copy");
    assert_string_equal(etc_get("resolv.conf"), "nameserver 10.1.1.1\n");
}

TEST(the_users_host_name_stays_and_resolves)
{
    const char *etc = etc_new();
    boot(etc, "dev", NULL, "dev");
    etc_put("hostname", "# mine\n box\r\n");
    boot(etc, "dev", NULL, "box");
    assert_contains(etc_get("hosts"), "127.0.1.1\tbox ");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_first_boot_replaces_what_the_image_brought),
        cmocka_unit_test(the_machine_id_lasts_as_long_as_the_name),
        cmocka_unit_test(a_copy_under_the_same_name_is_another_machine),
        cmocka_unit_test(only_our_line_of_hosts_changes),
        cmocka_unit_test(the_resolver_is_ours_until_the_user_takes_it),
        cmocka_unit_test(the_users_host_name_stays_and_resolves),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
