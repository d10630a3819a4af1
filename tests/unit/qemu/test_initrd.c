// The initramfs, read back by GNU cpio.
#include <sys/stat.h>

#include "actors/vmm/initrd.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "tests/unit/unit.h"

static char *scratch_file(const char *name, const char *content, size_t length)
{
    err_t err;
    char *path = unit_path(name);
    assert_true(file_replace(path, content, length, 0600, &err));
    return path;
}

TEST(cpio_finds_an_executable_init_of_any_length)
{
    autofree char *cpio = proc_find("cpio");
    if (!cpio) {
        print_message("cpio is not installed\n");
        skip();
    }
    const char program[] = "\177ELF\0\1\2\3";
    autofree char *modules = scratch_file("none", "", 0), *initrd = unit_path("initrd");
    autofree char *folder = path_parent(initrd), *unpacked = unit_path("init");
    for (size_t length = sizeof program; length > 3; length--) {
        err_t err;
        autofree char *agent = scratch_file("agent", program, length);
        assert_true(initrd_write(initrd, modules, agent, &err));
        proc_spec_t spec = {.argv = STRINGS(cpio, "-iu", "--quiet", "-F", initrd), .cwd = folder};
        autobuf buf_t complaints = {0}, content = {0};
        assert_true(
            proc_run(&spec, &(proc_watch_t){.timeout_ms = MINUTE_MS, .output = &complaints}, &err));
        assert_string_equal(buf_data(&complaints), "");

        struct stat status;
        assert_int_equal(stat(unpacked, &status), 0);
        assert_int_equal(status.st_mode, S_IFREG | 0755);
        assert_true(file_read(unpacked, KIB, &content, &err));
        assert_int_equal(buf_len(&content), length);
        assert_memory_equal(buf_data(&content), program, length);
    }
}

TEST(the_modules_come_first_and_the_next_header_is_aligned)
{
    err_t err;
    autofree char *modules = scratch_file("modules", "12345", 5), *initrd = unit_path("initrd");
    autofree char *agent = scratch_file("agent", "x", 1);
    autobuf buf_t content = {0};
    assert_true(initrd_write(initrd, modules, agent, &err));
    assert_true(file_read(initrd, KIB, &content, &err));
    assert_memory_equal(buf_data(&content), "12345\0\0\0", 8);
    assert_true(str_starts(buf_data(&content) + 8, "070701"));
}

TEST(a_missing_part_is_named)
{
    err_t err;
    autofree char *present = scratch_file("present", "x", 1), *missing = unit_path("missing");
    autofree char *initrd = unit_path("never");
    assert_false(initrd_write(initrd, missing, present, &err));
    assert_contains(err.text, missing);
    assert_false(initrd_write(initrd, present, missing, &err));
    assert_contains(err.text, missing);
    assert_false(path_exists(initrd));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(cpio_finds_an_executable_init_of_any_length),
        cmocka_unit_test(the_modules_come_first_and_the_next_header_is_aligned),
        cmocka_unit_test(a_missing_part_is_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
