#include <string.h>

#include "base/file.h"
#include "base/journal.h"
#include "base/textfile.h"
#include "extensions/credentials/host/audit.h"
#include "proto/bundled.h"
#include "tests/unit/unit.h"

// Whether the shed was served.
static bool ask(const config_t *config, const char *shed, int64_t now_ms, int detail_bytes)
{
    autojson json_t *record = json_object();
    call_t call = {config, SOLE_SERVER, shed, NAMESPACE_SSH, "list", .record = record};
    autojson json_t *refusal = audit_admit(&call, now_ms);
    if (!refusal) {
        call_note(&call, "detail", "%*s", detail_bytes, "x");
        call_succeed(&call, NULL);
    }
    assert_true(audit_write(&call, &(err_t){0}));
    return !refusal;
}

TEST(a_flood_stops_its_own_shed_and_erases_nothing)
{
    autofree char *path = unit_path("audit.log");
    const config_t config = {.audit_path = path};
    assert_true(ask(&config, "quiet", 1, 1));
    size_t served = 0;
    for (size_t i = 0; i < AUDIT_ALLOWANCE / MIB + 3; i++)
        served += ask(&config, "busy", 1, (int)MIB);
    assert_int_equal(served, AUDIT_ALLOWANCE / MIB);
    assert_true(ask(&config, "quiet", 1, 1));
    assert_false(ask(&config, "busy", AUDIT_DAY_MS, 1));
    assert_true(ask(&config, "busy", AUDIT_DAY_MS + 1, 1));

    autofree char *text = textfile_read(path, 2 * AUDIT_ALLOWANCE, &(err_t){0});
    assert_non_null(text);
    size_t lines = 0;
    for (const char *at = text; (at = strchr(at, '\n')); at++)
        lines++;
    assert_int_equal(lines, served + 4); // the three short ones, and one refusal
    assert_true(strstr(text, "used up") != NULL);
}

static bool keeps(const char *path, const char *text)
{
    bool found = false;
    for (int age = 0; age <= JOURNAL_OLDER_FILES; age++) {
        autofree char *name = age ? xasprintf("%s.%d", path, age) : xstrdup(path);
        autobuf buf_t content = {0};
        assert_true(!path_exists(name) || file_read(name, JOURNAL_FILE_MAX, &content, &(err_t){0}));
        found |= strstr(buf_data(&content), text) != NULL;
    }
    return found;
}

TEST(the_log_is_bounded_and_a_line_outlasts_days_of_flooding)
{
    autofree char *path = unit_path("bounded.log");
    const config_t config = {.audit_path = path};
    assert_true(ask(&config, "witness", 1, 1));
    for (int day = 0; day < 9; day++) {
        if (day == 6)
            assert_true(keeps(path, "witness"));
        while (ask(&config, "flooder", 1 + day * AUDIT_DAY_MS, (int)(256 * KIB)))
            continue;
    }
    assert_false(keeps(path, "witness"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flood_stops_its_own_shed_and_erases_nothing),
        cmocka_unit_test(the_log_is_bounded_and_a_line_outlasts_days_of_flooding),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
