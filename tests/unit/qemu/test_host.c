// What the driver concludes about the machine that runs the test.
#include "actors/vmm/qemu/host.h"
#include "actors/vmm/qemu/qemu.h"
#include "base/file.h"
#include "tests/unit/unit.h"

static void need_supported_host(void)
{
    err_t err;
    if (!qemu_host_supported(&err)) {
        print_message("%s\n", err.text);
        skip();
    }
}

TEST(only_asking_for_kvm_can_fail)
{
    err_t err;
    bool kvm = true, usable;
    assert_true(qemu_host_choose_kvm("tcg", &kvm, &err));
    assert_false(kvm);
    assert_true(qemu_host_choose_kvm("auto", &usable, &err));
    assert_int_equal(qemu_host_choose_kvm("kvm", &kvm, &err), usable);
    assert_int_equal(kvm, usable);
    if (!usable)
        assert_contains(err.text, "set it to auto");
}

TEST(kvm_is_chosen_only_on_a_processor_that_virtualises)
{
    need_supported_host();
    err_t err;
    bool kvm;
    autobuf buf_t cpus = {0};
    assert_true(file_read("/proc/cpuinfo", 16 * MIB, &cpus, &err));
    assert_true(qemu_host_choose_kvm("auto", &kvm, &err));
    assert_true(!kvm || strstr(buf_data(&cpus), " vmx") || strstr(buf_data(&cpus), " svm"));
}

TEST(the_counter_runs_at_a_processors_speed)
{
    need_supported_host();
    assert_in_range(qemu_host_tsc_khz(), 400000, 8000000);
}

TEST(a_missing_qemu_says_what_to_install)
{
    need_supported_host();
    err_t err;
    const char *how = NULL;
    const backend_config_t config = {.program = "no-such-qemu", .accel = "auto"};
    assert_false(qemu_driver.check(&config, &how, &err));
    assert_contains(err.text, "no-such-qemu is not installed");
    assert_contains(err.text, "apt-get install qemu-system-x86");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_asking_for_kvm_can_fail),
        cmocka_unit_test(kvm_is_chosen_only_on_a_processor_that_virtualises),
        cmocka_unit_test(the_counter_runs_at_a_processors_speed),
        cmocka_unit_test(a_missing_qemu_says_what_to_install),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
