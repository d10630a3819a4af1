// What the driver reads in QEMU's help.
#include <stdio.h>
#include <stdlib.h>

#include "actors/vmm/qemu/edition.h"
#include "base/file.h"
#include "tests/unit/unit.h"

// This program is its own stand-in for QEMU, of the release that this variable names.
#define RELEASE "STAND_IN_RELEASE"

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

static bool seems_recent(const char *program, const char *release)
{
    err_t err;
    qemu_edition_t edition;
    setenv(RELEASE, release, true);
    assert_true(qemu_edition_ask(program, &edition, &err));
    return edition.emulates_in_parallel;
}

static void install(const char *path, const char *bytes, size_t length)
{
    err_t err;
    assert_true(file_replace(path, bytes, length, 0700, &err));
}

TEST(a_program_is_asked_again_only_once_it_is_replaced)
{
    err_t err;
    autobuf buf_t self = {0};
    autofree char *program = unit_path("qemu");
    assert_true(file_read("/proc/self/exe", GIB, &self, &err));
    install(program, buf_data(&self), buf_len(&self));
    assert_false(seems_recent(program, "7.2.0"));
    assert_false(seems_recent(program, "9.0.0"));
    install(program, buf_data(&self), buf_len(&self));
    assert_true(seems_recent(program, "9.0.0"));
}

TEST(a_script_is_asked_every_time)
{
    const char *script = "#!/bin/sh\necho QEMU emulator version $" RELEASE "\n";
    autofree char *program = unit_path("wrapper");
    install(program, script, strlen(script));
    assert_true(seems_recent(program, "9.0.0"));
    assert_false(seems_recent(program, "7.2.0"));
}

int main(int argc, char **argv)
{
    if (argc > 1 && str_equal(argv[1], "-help"))
        return printf("QEMU emulator version %s\n", getenv(RELEASE)) < 0;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_a_release_known_to_be_mended_emulates_in_parallel),
        cmocka_unit_test(an_option_counts_only_at_the_start_of_a_line),
        cmocka_unit_test(a_program_is_asked_again_only_once_it_is_replaced),
        cmocka_unit_test(a_script_is_asked_every_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
