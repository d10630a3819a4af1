// The kernel's command line.
#include "agent/cmdline.h"
#include "tests/unit/unit.h"

TEST(every_setting_is_read)
{
    char text[] = "quiet shed.name=old shed.name=dev  shed.upper=/dev/vda shed.lower=/dev/vdb "
                  "ip=10.0.0.2::10.0.0.1:255.255.255.0::eth0:off:10.0.0.3 shed.mtu=1400\n";
    cmdline_t cmdline = cmdline_parse(text);
    assert_string_equal(cmdline.name, "dev");
    assert_string_equal(cmdline.upper, "/dev/vda");
    assert_string_equal(cmdline.lower, "/dev/vdb");
    assert_string_equal(cmdline.address, "10.0.0.2");
    assert_string_equal(cmdline.gateway, "10.0.0.1");
    assert_string_equal(cmdline.netmask, "255.255.255.0");
    assert_string_equal(cmdline.device, "eth0");
    assert_string_equal(cmdline.dns, "10.0.0.3");
    assert_int_equal(cmdline.mtu, 1400);
}

TEST(what_is_missing_or_senseless_is_unset)
{
    char text[] = "shed.name= shed.upper shed.mtu=9 ip=10.0.0.2::10.0.0.1";
    cmdline_t cmdline = cmdline_parse(text);
    assert_string_equal(cmdline.gateway, "10.0.0.1");
    assert_true(!cmdline.name && !cmdline.upper && !cmdline.lower && !cmdline.mtu);
    assert_true(!cmdline.netmask && !cmdline.device && !cmdline.dns);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_setting_is_read),
        cmocka_unit_test(what_is_missing_or_senseless_is_unset),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
