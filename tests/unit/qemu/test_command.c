// QEMU's command line: what keeps the host and the guest's data safe, and what the guest is told.
#include "actors/vmm/qemu/command.h"
#include "tests/unit/unit.h"

static const backend_config_t config = {.program = "/opt/my qemu"};
static const machine_t machine = {
    .name = "demo",
    .dir = "/run/demo",
    .config = &config,
    .cpus = 3,
    .memory_mb = 2048,
    .upper = "/state/upper.ext4",
    .lower = "/cache/rootfs.erofs",
    .kernel = "/cache/vmlinux",
};
static const qemu_run_t emulated = {.initrd = "/run/demo/initrd", .mtu = 1400, .tsc_khz = 2596150};
static const qemu_run_t accelerated = {.initrd = "/run/demo/initrd", .mtu = 1400, .kvm = true};

// The value after the flag's occurrence number `index`, or NULL.
static const char *value_at(const strv_t *argv, const char *flag, int index)
{
    for (size_t i = 0; i + 1 < argv->count; i++)
        if (str_equal(argv->items[i], flag) && index-- == 0)
            return argv->items[i + 1];
    return NULL;
}

static const char *value(const strv_t *argv, const char *flag)
{
    const char *found = value_at(argv, flag, 0);
    assert_non_null(found);
    return found;
}

TEST(the_machine_has_the_size_asked_for)
{
    autostrv strv_t argv = {0};
    qemu_command(&machine, &emulated, &argv);
    assert_string_equal(argv.items[0], "/opt/my qemu");
    assert_string_equal(value(&argv, "-smp"), "3");
    assert_string_equal(value(&argv, "-m"), "2048M");
    assert_contains(value(&argv, "-object"), ",size=2048M,share=on");
}

TEST(qemu_is_confined_and_a_reboot_or_panic_ends_it)
{
    const qemu_run_t *runs[] = {&emulated, &accelerated};
    for (size_t i = 0; i < ARRAY_LEN(runs); i++) {
        autostrv strv_t argv = {0};
        qemu_command(&machine, runs[i], &argv);
        assert_true(str_starts(value(&argv, "-sandbox"), "on,"));
        assert_contains(value(&argv, "-sandbox"), "spawn=deny");
        assert_true(strv_has(&argv, "-nodefaults") && strv_has(&argv, "-no-user-config"));
        assert_string_equal(value(&argv, "-netdev"), "socket,id=net,fd=4");
        assert_null(value_at(&argv, "-netdev", 1));
        assert_true(strv_has(&argv, "-no-reboot"));
        assert_contains(value(&argv, "-append"), " panic=-1 ");
    }
}

TEST(the_upper_comes_first_and_the_lower_is_read_only)
{
    autostrv strv_t argv = {0};
    qemu_command(&machine, &emulated, &argv);
    assert_string_equal(value_at(&argv, "-blockdev", 0),
                        "driver=file,node-name=upper,discard=unmap,filename=/state/upper.ext4");
    assert_string_equal(value_at(&argv, "-blockdev", 1),
                        "driver=file,node-name=lower,read-only=on,filename=/cache/rootfs.erofs");
    assert_contains(value_at(&argv, "-device", 0), "drive=upper,write-cache=on,werror=report");
    assert_contains(value_at(&argv, "-device", 1), "drive=lower");
}

TEST(a_path_cannot_add_a_property)
{
    machine_t odd = machine;
    odd.upper = "/a b,cache.no-flush=on/,,u,";
    odd.lower = "/c,read-only=off";
    odd.kernel = "/d, e/vmlinux";
    autostrv strv_t argv = {0};
    qemu_command(&odd, &emulated, &argv);
    assert_true(str_ends(value_at(&argv, "-blockdev", 0), "=/a b,,cache.no-flush=on/,,,,u,,"));
    assert_true(str_ends(value_at(&argv, "-blockdev", 1), "=/c,,read-only=off"));
    // QEMU takes this one as it is.
    assert_string_equal(value(&argv, "-kernel"), "/d, e/vmlinux");
}

TEST(the_guest_is_told_its_name_disks_and_network)
{
    autostrv strv_t argv = {0};
    qemu_command(&machine, &emulated, &argv);
    assert_contains(value(&argv, "-append"),
                    " shed.name=demo shed.upper=/dev/vda shed.lower=/dev/vdb shed.mtu=1400 "
                    "ip=192.168.127.2::192.168.127.1:255.255.255.0::eth0:off:192.168.127.1");
    assert_true(strv_has(&argv, "virtio-net-device,netdev=net,host_mtu=1400"));
}

TEST(an_emulated_guest_is_told_the_clock_rate)
{
    autostrv strv_t argv = {0};
    qemu_command(&machine, &emulated, &argv);
    assert_contains(value(&argv, "-append"), " tsc_early_khz=2596150 lpj=10384600 ");
}

TEST(processors_take_turns_unless_qemu_can_run_them_together)
{
    autostrv strv_t old = {0}, mended = {0};
    qemu_run_t run = emulated;
    qemu_command(&machine, &run, &old);
    assert_string_equal(value(&old, "-accel"), "tcg,thread=single");
    run.edition.emulates_in_parallel = true;
    qemu_command(&machine, &run, &mended);
    assert_string_equal(value(&mended, "-accel"), "tcg");
}

TEST(a_guest_on_the_real_processor_keeps_its_defences)
{
    autostrv strv_t argv = {0};
    qemu_command(&machine, &accelerated, &argv);
    assert_string_equal(value(&argv, "-accel"), "kvm");
    assert_string_equal(value(&argv, "-cpu"), "host");
    for (const char *const *word = STRINGS("mitigations", "init_on_alloc", "tsc"); *word; word++)
        assert_null(strstr(value(&argv, "-append"), *word));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_machine_has_the_size_asked_for),
        cmocka_unit_test(qemu_is_confined_and_a_reboot_or_panic_ends_it),
        cmocka_unit_test(the_upper_comes_first_and_the_lower_is_read_only),
        cmocka_unit_test(a_path_cannot_add_a_property),
        cmocka_unit_test(the_guest_is_told_its_name_disks_and_network),
        cmocka_unit_test(an_emulated_guest_is_told_the_clock_rate),
        cmocka_unit_test(processors_take_turns_unless_qemu_can_run_them_together),
        cmocka_unit_test(a_guest_on_the_real_processor_keeps_its_defences),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
