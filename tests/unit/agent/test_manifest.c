#include "tests/unit/unit.h"

#include <sys/stat.h>

#include "agent/manifest.h"
#include "base/file.h"

static void put(const char *folder, const char *name, const char *text)
{
    autofree char *path = path_join(folder, name);
    assert_true(file_replace(path, text, strlen(text), 0600, &(err_t){0}));
}

TEST(a_bad_manifest_is_named_and_hides_no_other)
{
    autofree char *folder = unit_path("manifests");
    err_t err;
    assert_true(dir_make(folder, &err));
    put(folder, "0-bad.yaml", "namespace: good\nsystemd_unit: --root=/\n");
    put(folder, "any.yml", "\xEF\xBB\xBFnamespace: ' good '\r\nsystemd_unit: a@b.service\r\n");
    put(folder, "later.yaml", "namespace: good\nsystemd_unit: later.service\n");
    put(folder, "empty.yaml", "");
    put(folder, "list.yaml", "- a\n");
    put(folder, "pattern.yaml", "namespace: pattern\nsystemd_unit: '*'\n");
    put(folder, "reserved.yaml", "namespace: system:health\n");
    put(folder, "backup.yaml~", "namespace: backup\n");
    autofree char *fifo = path_join(folder, "fifo.yaml");
    assert_int_equal(mkfifo(fifo, 0600), 0);

    automanifests manifests_t manifests = {0};
    assert_true(manifests_read(folder, &manifests, &err));
    assert_string_equal(manifests_find(&manifests, "good")->unit, "a@b.service");
    assert_null(manifests_find(&manifests, "backup"));
    const char *const problems[][2] = {
        {"empty", "empty.yaml: 'namespace' is required"},
        {"list", "list.yaml:1: "},
        {"pattern", "pattern.yaml:2: systemd_unit: must be the name of a unit"},
        {"system:health", "is reserved"},
        {"fifo", "must be a regular file"},
    };
    for (size_t i = 0; i < ARRAY_LEN(problems); i++)
        assert_contains(manifests_find(&manifests, problems[i][0])->problem, problems[i][1]);
}

TEST(a_missing_folder_has_none)
{
    autofree char *folder = unit_path("absent");
    automanifests manifests_t manifests = {0};
    assert_true(manifests_read(folder, &manifests, &(err_t){0}));
    assert_int_equal(manifests.count, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_bad_manifest_is_named_and_hides_no_other),
        cmocka_unit_test(a_missing_folder_has_none),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
