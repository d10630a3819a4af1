// The audit log's files.
#include <unistd.h>

#include "base/file.h"
#include "base/journal.h"
#include "tests/unit/unit.h"

static void append(const char *path, const char *text)
{
    err_t err;
    autobuf buf_t lines = {0};
    buf_puts(&lines, text);
    assert_true(journal_append(path, &lines, &err));
}

TEST(full_files_age_and_the_oldest_goes)
{
    autofree char *path = unit_path("full.log");
    for (const char *const *line = STRINGS("1\n", "2\n", "3\n", "4\n", "5\n"); *line; line++) {
        append(path, *line);
        assert_int_equal(truncate(path, JOURNAL_FILE_MAX - 1), 0);
    }
    for (int age = 1; age <= JOURNAL_OLDER_FILES + 1; age++) {
        autofree char *older = xasprintf("%s.%d", path, age);
        autobuf buf_t content = {0};
        err_t err;
        bool kept = file_read(older, JOURNAL_FILE_MAX, &content, &err);
        assert_int_equal(kept, age <= JOURNAL_OLDER_FILES);
        assert_true(!kept || buf_data(&content)[0] == '5' - age);
    }
}

TEST(half_a_line_does_not_spoil_the_next)
{
    autofree char *path = unit_path("torn.log");
    append(path, "{\"half");
    append(path, "{}\n");
    append(path, "{}\n");
    autofree char *content = file_tail(path, KIB);
    assert_contains(content, "{\"half\n{}\n{}");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(full_files_age_and_the_oldest_goes),
        cmocka_unit_test(half_a_line_does_not_spoil_the_next),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
