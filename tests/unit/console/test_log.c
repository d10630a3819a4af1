// The console log's bound, and its behaviour on a full disk.
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/vmm/helpers/console/console_log.h"
#include "base/file.h"
#include "tests/unit/unit.h"

static int input_of(const buf_t *content)
{
    err_t err;
    autofree char *path = unit_path("input");
    assert_true(file_replace(path, buf_data(content), buf_len(content), 0600, &err));
    return open(path, O_RDONLY);
}

// Drains `content` into the log `name`, and reads back the log, which must be within its bound.
static void log_through(const char *name, const buf_t *content, buf_t *log)
{
    err_t err;
    struct stat status;
    autofree char *path = unit_path(name);
    autoclose int input = input_of(content), fd = console_log_open(path, &err);
    assert_true(console_log_drain(fd, input, &err));
    assert_int_equal(stat(path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);
    buf_free(log);
    assert_true(file_read(path, CONSOLE_LOG_MAX, log, &err));
}

TEST(a_second_boot_appends)
{
    autobuf buf_t content = {0}, log = {0};
    buf_puts(&content, "boot\n");
    log_through("twice", &content, &log);
    log_through("twice", &content, &log);
    assert_string_equal(buf_data(&log), "boot\nboot\n");
}

TEST(a_flood_leaves_the_newest_whole_lines)
{
    autobuf buf_t content = {0}, log = {0};
    for (int line = 0; buf_len(&content) < 3 * CONSOLE_LOG_MAX + MIB; line++)
        buf_printf(&content, "line %d of a talkative guest\n", line);
    log_through("lines", &content, &log);
    assert_true(buf_len(&log) > CONSOLE_LOG_KEEP - KIB);
    const char *tail = buf_data(&content) + buf_len(&content) - buf_len(&log);
    assert_int_equal(tail[-1], '\n');
    assert_int_equal(memcmp(buf_data(&log), tail, buf_len(&log)), 0);
}

TEST(one_endless_line_is_bounded_too)
{
    autobuf buf_t content = {0}, log = {0};
    memset(buf_reserve(&content, 2 * CONSOLE_LOG_MAX), 'x', 2 * CONSOLE_LOG_MAX);
    buf_commit(&content, 2 * CONSOLE_LOG_MAX);
    buf_puts(&content, "end");
    log_through("endless", &content, &log);
    assert_true(buf_len(&log) >= CONSOLE_LOG_KEEP);
    assert_true(str_ends(buf_data(&log), "xend"));
}

TEST(a_full_disk_does_not_stop_the_draining)
{
    err_t err;
    autobuf buf_t content = {0};
    buf_printf(&content, "%1000000s", "");
    autoclose int input = input_of(&content), full = open("/dev/full", O_RDWR);
    assert_true(full >= 0);
    assert_false(console_log_append(full, "x", 1));
    assert_true(console_log_drain(full, input, &err));
    assert_int_equal(lseek(input, 0, SEEK_CUR), buf_len(&content));
}

TEST(a_log_that_cannot_be_opened_is_named)
{
    err_t err;
    autofree char *path = unit_path("missing/console.log");
    assert_int_equal(console_log_open(path, &err), -1);
    assert_contains(err.text, path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_second_boot_appends),
        cmocka_unit_test(a_flood_leaves_the_newest_whole_lines),
        cmocka_unit_test(one_endless_line_is_bounded_too),
        cmocka_unit_test(a_full_disk_does_not_stop_the_draining),
        cmocka_unit_test(a_log_that_cannot_be_opened_is_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
