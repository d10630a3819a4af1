// The smaller formats: files, programs' output, and single values.
#include <stdio.h>

#include "agent/cmdline.h"
#include "agent/tcp_table.h"
#include "base/clock.h"
#include "base/text.h"
#include "base/units.h"
#include "proto/env_file.h"
#include "proto/names.h"
#include "proto/record.h"
#include "proto/repo.h"
#include "proto/tmux.h"
#include "proto/token.h"
#include "tests/fuzz/fuzz.h"

static bool is_harmless(const char *text)
{
    for (const uint8_t *at = (const uint8_t *)text; *at; at++)
        if ((*at < ' ' && *at != '\t') || *at == 0x7f || (*at == 0xc2 && at[1] < 0xa0))
            return false;
    return utf8_valid(text, strlen(text));
}

static void check_cleaning(input_t input)
{
    autofree char *clean = text_clean(input.bytes, input.length, TEXT_ONE_LINE);
    autofree char *again = text_clean(clean, strlen(clean), TEXT_ONE_LINE);
    CHECK(is_harmless(clean) && str_equal(clean, again));
    size_t limit = strlen(clean) / 2, fitting = text_fit(clean, limit);
    CHECK(fitting <= limit && fitting + 3 >= limit && utf8_valid(clean, fitting));
}

static void check_values(input_t input)
{
    autofree char *text = input_text(input);
    int64_t value, again;
    // Rounding up can take the very longest past the limit.
    if (duration_parse(text, &value) && value <= INT64_MAX / 1000000)
        CHECK(value >= 0 && duration_parse(duration_format(value).text, &again) && value == again);
    if (size_parse(text, &value))
        CHECK(value >= 0 && size_format(value).text[0]);
    // An offset can take a time out of the years that have four digits.
    if (timestamp_parse(text, &value) && !str_starts(text, "0000-01-01") &&
        !str_starts(text, "9999-12-31"))
        CHECK(timestamp_parse(timestamp_format(value).text, &again) && value == again);
    cert_pin_t pin, pin_again;
    if (cert_pin_parse(text, &pin))
        CHECK(cert_pin_parse(pin.text, &pin_again) && str_equal(pin.text, pin_again.text));
    bundle_t bundle;
    if (bundle_parse(text, &bundle))
        CHECK(*bundle.token && is_harmless(bundle.token) && !strpbrk(bundle.token, " \t"));
    if (name_check_shed(text, &(err_t){0}) || name_check_session(text, &(err_t){0}))
        CHECK(*text && *text != '-' && is_harmless(text) && !strpbrk(text, "/.:'\" $`"));
}

static void check_env_file(input_t input)
{
    autostrv strv_t env = {0}, warnings = {0};
    err_t err;
    if (!env_file_load(fuzz_file("env", input), &env, &warnings, &err)) {
        check_error(&err);
        CHECK(!strstr(err.text, "SECRET"));
    }
    for (size_t i = 0; i < warnings.count; i++)
        CHECK(!strstr(warnings.items[i], "SECRET"));
    for (size_t i = 0; i < env.count; i++) {
        char *value = env.items[i];
        CHECK(env_name_valid(strsep(&value, "=")) && value && !strpbrk(value, "\r\n"));
    }
}

static void check_tmux(input_t input)
{
    int64_t status = (int64_t)input_number(&input, 1);
    const bytes_t bytes = {input.bytes, input.length};
    const msg_guest_result_t result = {.status = status, .output = bytes, .errors = bytes};
    autojson json_t *sessions = json_array();
    err_t err;
    if (!tmux_read_list(&result, "web", sessions, &err))
        CHECK(is_harmless(err.text) && json_array_size(sessions) == 0);
    for (size_t i = 0; i < json_array_size(sessions); i++) {
        const json_t *session = json_array_get(sessions, i);
        const char *name = json_get_string(session, "name");
        CHECK(is_harmless(name) && strlen(name) <= TMUX_NAME_MAX);
        CHECK(timestamp_parse(json_get_string(session, "created_at"), &(int64_t){0}));
    }
}

// A record that was read can be written, and read again.
static void check_record(input_t input)
{
    err_t err;
    autojson json_t *json = json_parse_object(input.bytes, input.length, &err);
    autorecord record_t record = {0}, again = {0};
    if (!json || !record_from_json(json, &record, &err)) {
        check_error(&err);
        CHECK(!record.name);
        return;
    }
    autojson json_t *stored = record_to_json(&record), *shown = record_to_api(&record);
    CHECK(record_from_json(stored, &again, &err));
    autojson json_t *stored_again = record_to_json(&again);
    CHECK(json_equal(stored, stored_again));
    autostrv strv_t env = {0};
    mounts_add_variables(shown, &env);
}

static void check_repo(input_t input)
{
    autofree char *typed = input_text(input), *user = NULL, *password = NULL;
    err_t err;
    if (!repo_check(typed, &err)) {
        CHECK(!strstr(err.text, "SECRET"));
        return;
    }
    if (repo_credentials(typed, &user, &password))
        CHECK(!strpbrk(user, "\r\n") && !strpbrk(password, "\r\n"));
    autofree char *url = repo_url(typed), *directory = repo_directory(typed);
    CHECK(*url != '-' && (repo_uses_ssh(typed) || !str_starts(url, "http") || !strchr(url, '@')));
    const char *name = directory + strlen(GUEST_HOME "/");
    CHECK(*name && !strchr(name, '/') && !str_equal(name, ".") && !str_equal(name, ".."));
}

static void check_mount(input_t input)
{
    autofree char *path = input_text(input);
    mount_list_t list = {0};
    if (mounts_plan(path, NULL, &list, &(err_t){0}) && *path) {
        const char *target = list.items[0].target, *name = target + strlen(GUEST_HOME "/");
        CHECK(mount_path_within(target, GUEST_HOME) && *name != '.' && !strchr(name, '/'));
        CHECK(!mount_path_fault(list.items[0].source));
    }
    mounts_free(&list);
}

static void check_tcp_table(input_t input)
{
    FILE *table = input.length ? fmemopen((void *)input.bytes, input.length, "r") : NULL;
    if (!table)
        return;
    size_t count = 0, lines = 1;
    for (uint16_t port; tcp_table_next(table, &port);)
        count++;
    for (size_t i = 0; i < input.length; i++)
        lines += input.bytes[i] == '\n';
    // A line that is longer than the kernel's is read in parts.
    CHECK(count <= lines + input.length / 255);
    fclose(table);
}

static void check_cmdline(input_t input)
{
    autofree char *text = input_text(input);
    const cmdline_t cmdline = cmdline_parse(text);
    const char *const values[] = {cmdline.name,    cmdline.upper,  cmdline.address,
                                  cmdline.gateway, cmdline.device, cmdline.dns};
    for (size_t i = 0; i < ARRAY_LEN(values); i++)
        CHECK(!values[i] || (*values[i] && !strpbrk(values[i], " \t\n")));
    CHECK(cmdline.mtu == 0 || (cmdline.mtu >= 68 && cmdline.mtu <= UINT16_MAX));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_cleaning, .seeds = SEEDS(BYTES("a\033[1;2m\xc2\x9b\r\n\xf0\x9f\x98\x80\xff"))},
    {.check = check_values,
     .seeds =
         SEEDS(BYTES("1h30.5m2\xc2\xb5s"), BYTES("1.5 GiB"), BYTES("web-1"),
               BYTES("2026-02-28T23:59:60.25+01:00"),
               BYTES("SHA256:01:23456789abcdef0123456789ABCDEF0123456789abcdef0123456789abcdef"),
               BYTES("{\"token\":\"t\",\"expires_at\":\"2026-01-01T00:00:00Z\"}"))},
    {.check = check_env_file,
     .seeds = SEEDS(BYTES("# note\nexport A = 'SECRET'\r\nB=SECRET #\nSECRET\n1SECRET=\n"))},
    {.check = check_tmux,
     .seeds = SEEDS(BYTES("\0welcome\nshed-session:1700000000:1:2:a:b\r\n"),
                    BYTES("\1no server running on /tmp/t"))},
    {.check = check_record,
     .seeds = SEEDS(BYTES("{\"version\":3,\"name\":\"web\",\"status\":\"running\",\"cpus\":2,"
                          "\"created_at\":\"t\",\"backend\":\"q\",\"no_provision\":true,"
                          "\"project_mounts\":[{\"source\":\"/a\",\"target\":\"/b\"},"
                          "{\"source\":\"/c\",\"target\":\"/d\",\"pinned\":\"/e\"}]}"))},
    {.check = check_repo,
     .seeds =
         SEEDS(BYTES("owner/repo"), BYTES("git@host:a/b.git"), BYTES("ssh://u@[::1]:22/a/.git"),
               BYTES("https://u:SECRET%2F@host:443/a/b.git/"))},
    {.check = check_mount, .seeds = SEEDS(BYTES("/a//./b/../c/"))},
    {.check = check_tcp_table,
     .seeds = SEEDS(BYTES("  sl  local_address rem_address   st\n"
                          "   0: 0100007F:1F90 00000000:0000 0A 0\n"
                          "   1: 0000000000000000FFFF00000100007F:0016 0:0 0A\n"))},
    {.check = check_cmdline,
     .seeds = SEEDS(BYTES("quiet shed.name=web shed.mtu=1500 ip=a::g:m:h:eth0:off:d ip=dhcp\n"))},
    {0},
};

const char *const fuzz_words[] = {"SECRET",       "/..",  ".git",          "%0a",
                                  "\"\"",         "null", "shed-session:", "9223372036854775807",
                                  "253402300799", NULL};
