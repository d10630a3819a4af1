#include <sys/stat.h>
#include <unistd.h>

#include "actors/sshd/host_key.h"
#include "base/file.h"
#include "base/proc.h"
#include "tests/unit/unit.h"

static err_t err;

static int enter_new_folder(UNUSED void **state)
{
    autofree char *folder = unit_path("XXXXXX");
    return mkdtemp(folder) ? chdir(folder) : -1;
}

// The public line, or NULL.
static char *load(void)
{
    char *line = NULL;
    ssh_key_free(host_key_load(".", &line, &err));
    return line;
}

static void shell(const char *commands)
{
    if (!proc_run(&(proc_spec_t){.argv = STRINGS("sh", "-exc", commands)},
                  &(proc_watch_t){.timeout_ms = 30000}, &err))
        fail_msg("%s", err.text);
}

TEST(a_new_key_is_private_lasts_and_is_read_by_openssh)
{
    autofree char *first = load();
    autofree char *second = load();
    assert_string_equal(first, second);
    assert_true(str_starts(first, "ssh-ed25519 AAAA") && str_ends(first, "\n"));
    struct stat status;
    assert_int_equal(stat("host_key", &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);
    shell("ssh-keygen -y -f host_key | cut -d ' ' -f 1,2 | cmp - host_key.pub");
}

TEST(a_key_from_openssh_is_used_even_with_windows_line_ends)
{
    shell("ssh-keygen -q -t ed25519 -N '' -C kept -f host_key; sed -i 's/$/\\r/' host_key");
    autofree char *line = load();
    assert_non_null(line);
    assert_true(file_replace("line", line, strlen(line), 0600, &err));
    shell("test \"$(cat line) kept\" = \"$(cat host_key.pub)\"");
}

TEST(a_missing_or_wrong_public_file_is_written_again)
{
    free(load());
    shell("mv host_key.pub right");
    free(load());
    shell("cmp right host_key.pub; echo ssh-ed25519 AAAA >host_key.pub");
    free(load());
    shell("cmp right host_key.pub");
}

TEST(a_key_that_cannot_be_used_is_never_replaced)
{
    const char *const damages[] = {
        ": >host_key",
        "echo junk >host_key",
        "ssh-keygen -q -t ed25519 -N '' -f host_key; truncate -s 200 host_key",
        "ssh-keygen -q -t ed25519 -a 1 -N passphrase -f host_key",
        "ssh-keygen -q -t ecdsa -N '' -f host_key",
        "ssh-keygen -q -t ed25519 -N '' -f host_key; rm host_key",
        "ln -s unmounted host_key",
    };
    for (size_t i = 0; i < ARRAY_LEN(damages); i++) {
        shell("rm -f host_key host_key.pub");
        shell(damages[i]);
        shell("ls -il --full-time host_key* >before");
        assert_null(load());
        assert_contains(err.text, "./host_key");
        assert_contains(err.text, "restore it");
        shell("ls -il --full-time host_key* | cmp - before");
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_new_key_is_private_lasts_and_is_read_by_openssh, enter_new_folder),
        cmocka_unit_test_setup(a_key_from_openssh_is_used_even_with_windows_line_ends,
                               enter_new_folder),
        cmocka_unit_test_setup(a_missing_or_wrong_public_file_is_written_again, enter_new_folder),
        cmocka_unit_test_setup(a_key_that_cannot_be_used_is_never_replaced, enter_new_folder),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
