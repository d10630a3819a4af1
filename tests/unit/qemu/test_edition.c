// What the driver reads in QEMU's help.
#include "actors/vmm/qemu/edition.h"
#include "tests/unit/unit.h"

static qemu_edition_t read_line(const char *line)
{
    qemu_edition_t edition = {0};
    qemu_edition_note(&edition, line);
    return edition;
}

TEST(only_a_release_known_to_be_mended_emulates_in_parallel)
{
    assert_false(read_line("QEMU emulator version 7.2.22 (Debian 1:7.2)").emulates_in_parallel);
    assert_false(read_line("QEMU emulator version 8.0.5").emulates_in_parallel);
    assert_true(read_line("QEMU emulator version 8.1.0").emulates_in_parallel);
    assert_true(read_line("QEMU emulator version 10.0.2").emulates_in_parallel);
    assert_false(read_line("QEMU emulator version unknown").emulates_in_parallel);
    assert_false(read_line("Another emulator 9.0").emulates_in_parallel);
}

TEST(an_option_counts_only_at_the_start_of_a_line)
{
    assert_true(read_line("-chroot dir     chroot to dir").has_chroot);
    assert_true(read_line("-runas user     change to user id").has_runas);
    assert_false(read_line("-run-with [chroot=dir]").has_chroot);
    assert_false(read_line("    in place of -runas user").has_runas);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_release_known_to_be_mended_emulates_in_parallel),
        cmocka_unit_test(an_option_counts_only_at_the_start_of_a_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
