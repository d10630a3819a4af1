// Reading what a guest's tmux, or whatever stands in its place, has answered.
#include "proto/errors.h"
#include "proto/tmux.h"
#include "tests/unit/unit.h"

static err_t err;

// The sessions, or NULL.
static json_t *list(int status, const char *output, size_t length, const char *errors)
{
    const msg_guest_result_t result = {
        .status = status, .output = {output, length}, .errors = {errors, strlen(errors)}};
    autojson json_t *sessions = json_array();
    if (tmux_read_list(&result, "web", sessions, &err))
        return json_incref(sessions);
    assert_int_equal(json_array_size(sessions), 0);
    return NULL;
}

TEST(a_name_is_whatever_follows_the_numbers)
{
    static const char output[] = "noise\nmore shed-session:1768905000:2:3:a:b \033[2J\xff\0c\n";
    autojson json_t *sessions = list(0, output, sizeof output - 1, "");
    autofree char *line = json_line(sessions);
    assert_string_equal(line, "[{\"name\":\"a:b \uFFFD\uFFFDc\",\"shed_name\":\"web\","
                              "\"created_at\":\"2026-01-20T10:30:00Z\",\"attached\":true,"
                              "\"window_count\":3}]");
}

TEST(a_malformed_line_fails_the_list)
{
    static const char *const lines[] = {
        "", "1:2:3", "x:0:1:a", "-1:0:1:a", "1:0:9999999999:a", "9223372036854775807:0:1:a"};
    for (size_t i = 0; i < ARRAY_LEN(lines); i++) {
        autofree char *output = xasprintf("shed-session:1:0:1:ok\nshed-session:%s\n", lines[i]);
        assert_null(list(0, output, strlen(output), ""));
        assert_contains(err.text, "unknown form");
    }
}

TEST(names_and_counts_have_limits)
{
    autobuf buf_t output = {0};
    for (int i = 0; i < TMUX_SESSIONS_MAX; i++)
        buf_printf(&output, "shed-session:1:0:1:%0*d\n", TMUX_NAME_MAX + 1, i);
    autojson json_t *sessions = list(0, buf_data(&output), buf_len(&output), "");
    assert_int_equal(json_array_size(sessions), TMUX_SESSIONS_MAX);
    assert_int_equal(strlen(json_get_string(json_array_get(sessions, 0), "name")), TMUX_NAME_MAX);
    buf_puts(&output, "shed-session:1:0:1:more\n");
    assert_null(list(0, buf_data(&output), buf_len(&output), ""));
    assert_contains(err.text, "1000 sessions");
}

TEST(only_a_missing_server_means_no_sessions)
{
    autojson json_t *none = list(1, "", 0, "no server running on /tmp/tmux-1000/default\n");
    assert_non_null(none);
    assert_null(list(1, "", 0, "error connecting to /tmp/x (Permission denied)\n"));
    assert_contains(err.text, "status 1: error connecting to /tmp/x (Permission denied)");
    assert_null(list(127, "", 0, ""));
    assert_int_equal(err.code, ERR_TMUX_NOT_AVAILABLE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_name_is_whatever_follows_the_numbers),
        cmocka_unit_test(a_malformed_line_fails_the_list),
        cmocka_unit_test(names_and_counts_have_limits),
        cmocka_unit_test(only_a_missing_server_means_no_sessions),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
