// The env file, provision.yaml, sync.yaml, and the server's keys for cloning.
#include "base/file.h"
#include "proto/env_file.h"
#include "proto/errors.h"
#include "proto/provision.h"
#include "proto/server_config.h"
#include "proto/sync_config.h"
#include "tests/unit/unit.h"

static char *saved(const char *name, const char *text)
{
    char *path = unit_path(name);
    assert_true(file_replace(path, text, strlen(text), 0600, &(err_t){0}));
    return path;
}

TEST(an_env_file_is_taken_literally_and_never_quoted)
{
    autofree char *path = saved("env", "\xEF\xBB\xBF A = 1 \r\n# note\r\n\r\nB=\"x=$A # y\"\r\n"
                                       "export C='q\"\r\nsecret\r\nse-cret=1\r\nD=\nE=1 # note");
    autostrv strv_t env = {0}, warnings = {0};
    assert_true(env_file_load(path, &env, &warnings, &(err_t){0}));
    autofree char *all = strv_join(&env, "|"), *said = strv_join(&warnings, "|");
    assert_string_equal(all, "A=1|B=x=$A # y|C='q\"|D=|E=1 # note");
    assert_int_equal(warnings.count, 3);
    assert_contains(said, "env:9: '#'");
    assert_contains(said, "env:6: ");
    assert_contains(said, "env:7: ");
    assert_null(strstr(said, "cret"));
}

TEST(the_server_warns_of_a_missing_env_file_and_checks_known_hosts)
{
    err_t err;
    autofree char *good = saved("good.yaml", "env_file: absent\ngit:\n  extra_known_hosts:\n"
                                             "  - '@cert-authority *.test ssh-ed25519 AAAAC3'\n");
    server_config_t *config = server_config_load(good, &err);
    assert_non_null(config);
    assert_contains(config->warnings.items[0], "absent does not exist");
    assert_int_equal(config->known_hosts.count, 1);
    server_config_destroy(&config);
    autofree char *bad = saved("bad.yaml", "git:\n  extra_known_hosts:\n  - ssh-rsa AAAAB3 me\n");
    assert_null(server_config_load(bad, &err));
    assert_contains(err.text, "bad.yaml:3: ");
}

TEST(provision_yaml_has_defaults_and_warns_of_typos)
{
    const char *text = "hooks:\n  install: ' a b.sh'\n  start_up: x\nenv: {N: 010, E: }\n";
    autoprovision provision_t provision = {0};
    assert_true(provision_parse("p.yaml", text, strlen(text), &provision, &(err_t){0}));
    assert_string_equal(provision.scripts[HOOK_INSTALL], "a b.sh");
    assert_null(provision.scripts[HOOK_STARTUP]);
    assert_int_equal(provision.timeout_ms, 30 * 60 * 1000);
    autofree char *env = strv_join(&provision.env, "|");
    assert_string_equal(env, "N=010|E=");
    assert_contains(provision.warnings.items[0], "p.yaml:3: hooks.start_up: unknown key");
    assert_contains(provision.warnings.items[0], "did you mean 'startup'");
}

TEST(provision_yaml_mistakes_name_the_line)
{
    for (const char *const *text =
             STRINGS("\nhooks: a.sh", "hooks:\n  install: |\n    a\n    b", "\ntimeout: 10",
                     "\ntimeout: 0s", "env:\n  A=B: c", "env:\n  A: [b]", "\n- a");
         *text; text++) {
        err_t err;
        autoprovision provision_t provision = {0};
        assert_false(provision_parse("p.yaml", *text, strlen(*text), &provision, &err));
        assert_contains(err.text, "p.yaml:2: ");
    }
}

TEST(a_sync_profile_keeps_its_order)
{
    autofree char *path = saved("sync.yaml", "features:\n"
                                             "  a: {paths: [{source: ~/a, target: '~'}]}\n"
                                             "  b:\n"
                                             "    paths: [{source: /b, target: /c, include: x*}]\n"
                                             "    postSync: [{run: one}, {run: two}]\n"
                                             "profiles: {p: {features: [b, a, b]}}\n");
    err_t err;
    autosyncplan sync_plan_t plan = {0}, none = {0};
    assert_true(sync_plan_load(path, "p", NULL, &plan, &err));
    assert_int_equal(plan.count, 2);
    assert_string_equal(plan.features[0].paths[0].include, "x*");
    assert_string_equal(plan.features[0].commands.items[1], "two");
    assert_string_equal(plan.features[1].paths[0].target, "~/");
    assert_false(sync_plan_load(path, NULL, "c", &none, &err));
    assert_int_equal(err.code, ERR_NOT_FOUND);
    assert_contains(err.text, "no feature 'c'; it has a, b");
}

TEST(sync_yaml_mistakes_name_the_line)
{
    for (const char *const *text =
             STRINGS("features:\n  a:", "features:\n  a: {paths: [{source: x}]}",
                     "features:\n  a: {paths: [{source: $HOME/x, target: y}]}",
                     "features:\n  a: {paths: [{source: x, target: y, include: a/b}]}",
                     "features:\n  a: {paths: [{source: x, target: y}], postSync: [ls]}",
                     "profiles:\n  other: {features: [a]}");
         *text; text++) {
        autofree char *path = saved("sync.yaml", *text);
        err_t err = {0};
        autosyncplan sync_plan_t plan = {0};
        assert_false(sync_plan_load(path, "default", NULL, &plan, &err));
        assert_contains(err.text, "sync.yaml:2: ");
        assert_int_not_equal(err.code, ERR_NOT_FOUND);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_env_file_is_taken_literally_and_never_quoted),
        cmocka_unit_test(the_server_warns_of_a_missing_env_file_and_checks_known_hosts),
        cmocka_unit_test(provision_yaml_has_defaults_and_warns_of_typos),
        cmocka_unit_test(provision_yaml_mistakes_name_the_line),
        cmocka_unit_test(a_sync_profile_keeps_its_order),
        cmocka_unit_test(sync_yaml_mistakes_name_the_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
