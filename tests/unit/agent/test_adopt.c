#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "agent/adopt.h"
#include "base/file.h"
#include "tests/unit/agent/etc.h"
#include "tests/unit/unit.h"

#define ROOT "root:x:0:0::/root:/bin/sh\n"

static ino_t flushed[64];
static size_t flushed_count;

// Takes the place of the C library's, to note each file.
int fsync(int fd)
{
    struct stat status;
    if (fstat(fd, &status) == 0 && flushed_count < ARRAY_LEN(flushed))
        flushed[flushed_count++] = status.st_ino;
    return (int)syscall(SYS_fsync, fd);
}

// How many flushes came before that of the file, which must have had one.
static size_t turn_of(const char *etc, const char *name)
{
    autofree char *path = path_join(etc, name);
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    size_t turn = 0;
    while (turn < flushed_count && flushed[turn] != status.st_ino)
        turn++;
    assert_true(turn < flushed_count);
    return turn;
}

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

TEST(every_table_is_flushed_and_passwd_last)
{
    const char *etc = etc_new();
    etc_put("shadow", "root:*:1::::::");
    flushed_count = 0;
    assert_true(add_user(etc));
    assert_true(turn_of(etc, "group") < turn_of(etc, "passwd"));
    assert_true(turn_of(etc, "shadow") < turn_of(etc, "passwd"));
    assert_true(turn_of(etc, "sudoers.d/shed") < turn_of(etc, "passwd"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_empty_image_gets_root_and_shed),
        cmocka_unit_test(shed_comes_before_whoever_has_its_uid),
        cmocka_unit_test(the_images_own_shed_is_left_alone),
        cmocka_unit_test(every_table_is_flushed_and_passwd_last),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
