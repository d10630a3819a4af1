#include "base/strv.h"
#include "proto/errors.h"
#include "proto/repo.h"
#include "tests/unit/unit.h"

TEST(each_form_gives_its_url_and_directory)
{
    static const char *const cases[][3] = {
        {"owner/repo", "git@github.com:owner/repo.git", "/home/shed/repo"},
        {"owner/repo.git", "git@github.com:owner/repo.git", "/home/shed/repo"},
        {"git@host.test:a/b/c.js.git", "git@host.test:a/b/c.js.git", "/home/shed/c.js"},
        {"https://u:p@ss@host:8443/a/b.git/", "https://host:8443/a/b.git/", "/home/shed/b"},
        {"http://token@[::1]/b/.git", "http://[::1]/b/.git", "/home/shed/b"},
        {"ssh://git@host:22/a/é b", "ssh://git@host:22/a/é b", "/home/shed/é b"},
        {"git://host/a", "git://host/a", "/home/shed/a"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        assert_true(repo_check(cases[i][0], &(err_t){0}));
        autofree char *url = repo_url(cases[i][0]), *directory = repo_directory(cases[i][0]);
        assert_string_equal(url, cases[i][1]);
        assert_string_equal(directory, cases[i][2]);
        assert_int_equal(repo_uses_ssh(cases[i][0]),
                         str_starts(url, "git@") || str_starts(url, "ssh:"));
    }
}

TEST(bad_ones_are_refused_and_not_quoted)
{
    for (const char *const *typed = STRINGS(
             "", "repo", "a/b/c", "-a/b", "a/b;id", "git@-oX:a/b", "git@host:-a/b", "git@host:a",
             "ext::sh -c x/y", "file:///a/b", "https://host", "https://host/", "https:///a",
             "https://host/..", "https://host/a/.git/.git/..", "https://host:0/a", "ssh://-oX/a",
             "ssh://-oX@host/a", "ssh://u:secret@host/a", "https://u:1/secret@host/a",
             "https://host/a?secret", "https://u:secret%0A@host/a", "https://host/a\nb",
             "https://[/a", "https://host/\xff");
         *typed; typed++) {
        err_t err;
        assert_false(repo_check(*typed, &err));
        assert_int_equal(err.code, ERR_INVALID_REPO_URL);
        assert_null(strstr(err.text, "secret"));
    }
}

TEST(a_login_is_decoded)
{
    autofree char *user = NULL, *password = NULL, *token = NULL, *none = NULL;
    assert_true(repo_credentials("https://a%40b:p%2F:q%@host/x", &user, &password));
    assert_string_equal(user, "a@b");
    assert_string_equal(password, "p/:q%");
    assert_true(repo_credentials("https://token@host/x", &token, &none));
    assert_string_equal(token, "token");
    assert_string_equal(none, "");
    assert_false(repo_credentials("ssh://git@host/x", &user, &password));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_form_gives_its_url_and_directory),
        cmocka_unit_test(bad_ones_are_refused_and_not_quoted),
        cmocka_unit_test(a_login_is_decoded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
