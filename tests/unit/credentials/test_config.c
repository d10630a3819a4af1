#include "base/clock.h"
#include "base/file.h"
#include "extensions/credentials/host/config.h"
#include "tests/unit/unit.h"

#define autosettings __attribute__((cleanup(config_free)))

static bool load(const char *text, config_t *config, err_t *err)
{
    autofree char *path = unit_path("extensions.yaml");
    assert_true(file_replace(path, text, strlen(text), 0600, err));
    return config_load(path, config, err);
}

TEST(every_format_keeps_its_meaning)
{
    const struct {
        const char *text;
        policy_t policy;
        scope_t scope;
    } cases[] = {
        {"", POLICY_DENY, SCOPE_SESSION},
        {"ssh: {mode: local-keys, approval: {session_ttl: 1h}}", POLICY_DENY, SCOPE_SESSION},
        {"ssh: {approval: {enabled: , policy: \"\"}}", POLICY_DENY, SCOPE_SESSION},
        {"ssh: {approval: {enabled: false}}", POLICY_ALLOW, SCOPE_SESSION},
        {"ssh: {approval: {policy: allow}}", POLICY_ALLOW, SCOPE_SESSION},
        {"\xef\xbb\xbfssh:\r\n  mode: \"\"\r\n  approval: {enabled: false, policy: per-shed}\r\n",
         POLICY_ALLOW, SCOPE_SHED},
        {"ssh: {approval: {enabled: true}}", POLICY_ASK, SCOPE_SESSION},
        {"ssh: {approval: {policy: per-request}}", POLICY_ASK, SCOPE_REQUEST},
        {"ssh: {approval: {policy: shed-desktop, scope: per-shed}}", POLICY_ASK, SCOPE_SHED},
        {"ssh: {approval: {policy: deny-all, enabled: false}}", POLICY_DENY, SCOPE_SESSION},
        {"discovery:", POLICY_DENY, SCOPE_SESSION},
        {"docker: {approval: {policy: approve-all}}", POLICY_DENY, SCOPE_SESSION},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        autosettings config_t config = {0};
        assert_true(load(cases[i].text, &config, &(err_t){0}));
        assert_int_equal(config.ssh.approval.policy, cases[i].policy);
        assert_int_equal(config.ssh.approval.scope, cases[i].scope);
    }
}

TEST(each_section_needs_its_own_policy)
{
    autosettings config_t config = {0};
    assert_true(load("ssh: {approval: {enabled: false}}\naws: {default_role: r}\n"
                     "docker: {allow_all: true}",
                     &config, &(err_t){0}));
    assert_int_equal(config.aws.approval.policy, POLICY_DENY);
    assert_int_equal(config.docker.approval.policy, POLICY_DENY);
    assert_int_equal(config.warnings.count, 2);
    assert_contains(config.warnings.items[0], "`approval: {policy: allow}` under `aws:`");
    assert_contains(config.warnings.items[1], "`approval: {policy: allow}` under `docker:`");
}

TEST(the_most_specific_rule_wins)
{
    autosettings config_t config = {0};
    assert_true(load("discovery: {servers: [s]}\n"
                     "aws: {default_role: top, session_duration: soon, servers: {s: {\n"
                     "  default_role: of-s, session_duration: 2h, sheds: {a: {role: of-a}}}}}\n"
                     "docker: {allow_all: true, registries: [x, y], servers: {s: {\n"
                     "  allow_all: false, sheds: {a: {registries: []}}}}}\n",
                     &config, &(err_t){0}));
    autofree char *warnings = strv_join(&config.warnings, "\n");
    assert_contains(warnings, "extensions.yaml:2: aws.session_duration");
    autorights rights_t a = config_rights(&config, "s", "a"), b = config_rights(&config, "s", "b"),
                        elsewhere = config_rights(&config, "t", "a");
    assert_string_equal(a.role, "of-a");
    assert_string_equal(b.role, "of-s");
    assert_string_equal(elsewhere.role, "top");
    assert_int_equal(a.duration_ms, 120 * MINUTE_MS);
    assert_int_equal(elsewhere.duration_ms, 60 * MINUTE_MS);
    assert_int_equal(a.registries.count, 0);
    assert_int_equal(b.registries.count, 2);
    assert_true(elsewhere.allow_all && !b.allow_all);
}

TEST(mistakes_name_their_place)
{
    const char *const cases[][2] = {
        {"ssh:\n  mode: other", ":2: ssh.mode"},
        {"ssh: {approval: {scope: ever}}", "ssh.approval.scope"},
        {"ssh: {approval: deny}", "ssh.approval"},
        {"docker: {registries: ghcr.io}", "docker.registries"},
        {"aws: {sheds: {a: arn}}", "aws.sheds.a"},
        {"discovery: {}\naws: {sheds: {a: {role: r}}}", "aws.servers.SERVER.sheds"},
        {"discovery: {servers: one}", "discovery.servers"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        autosettings config_t config = {0};
        err_t err;
        assert_false(load(cases[i][0], &config, &err));
        assert_contains(err.text, cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_format_keeps_its_meaning),
        cmocka_unit_test(each_section_needs_its_own_policy),
        cmocka_unit_test(the_most_specific_rule_wins),
        cmocka_unit_test(mistakes_name_their_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
