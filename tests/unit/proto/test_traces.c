#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/json.h"
#include "proto/traces.h"
#include "tests/unit/unit.h"

static void put(const char *path, const char *text)
{
    assert_true(file_replace(path, text, strlen(text), 0600, &(err_t){0}));
}

static void assert_json(const char *path, const char *expected)
{
    autojson json_t *value = json_read_file(path, KIB, &(err_t){0});
    autofree char *text = json_line(value);
    assert_string_equal(text, expected);
}

TEST(only_what_is_still_ours_is_undone)
{
    autofree char *journal = unit_path("journal"), *ours = unit_path("new/folder/ours"),
                  *taken = unit_path("taken"), *kept = unit_path("kept.json"),
                  *changed = unit_path("changed.json");
    err_t err;
    put(kept, "{\"a\":1}");
    put(changed, "{}");
    assert_true(trace_link(journal, ours, "/run/x", &err) &&
                trace_link(journal, taken, "/run/x", &err) &&
                trace_link(journal, kept, "/run/x", &err) &&
                trace_setting(journal, kept, "key", "ours", &err) &&
                trace_setting(journal, kept, "a", "ours", &err) &&
                trace_setting(journal, changed, "key", "ours", &err));
    assert_json(kept, "{\"a\":1,\"key\":\"ours\"}");
    put(taken, "{}");
    put(changed, "{\"key\":\"theirs\"}");

    assert_true(traces_undo(journal, &err));
    assert_false(path_exists(ours) || path_exists(journal));
    assert_json(taken, "{}");
    assert_json(kept, "{\"a\":1}");
    assert_json(changed, "{\"key\":\"theirs\"}");
    struct stat status;
    assert_true(stat(kept, &status) == 0 && (status.st_mode & 0777) == 0600);
}

TEST(a_damaged_journal_does_not_stop_a_boot)
{
    autofree char *journal = unit_path("damaged");
    for (const char *const *text = STRINGS("", "{", "{\"changes\":[1,{},{\"path\":\"\"}]}"); *text;
         text++) {
        put(journal, *text);
        assert_true(traces_undo(journal, &(err_t){0}));
    }
    assert_int_equal(mkfifo(journal, 0600), 0);
    assert_true(traces_undo(journal, &(err_t){0}));
    assert_false(path_exists(journal));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_what_is_still_ours_is_undone),
        cmocka_unit_test(a_damaged_journal_does_not_stop_a_boot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
