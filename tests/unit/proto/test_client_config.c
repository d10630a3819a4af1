// Reading and rewriting the CLI's config.yaml.
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "proto/client_config.h"
#include "tests/unit/unit.h"

static const char sample[] = "default_server: lab\n"
                             "create_timeout: 20m\n"
                             "editor: {tabs: [1, \"2\", null], note: \"a: b\\nc\"}\n"
                             "servers:\n"
                             "  lab:\n"
                             "    host: lab.example\n"
                             "    http_port: 0\n"
                             "    api_url: https://lab.example:8443/\n"
                             "    control_token: shed_control_x\n"
                             "    credentials_token: other\n"
                             "  home: {host: \"[::1]\", ssh_port: 22, api_url: \"\"}\n"
                             "sheds:\n"
                             "  web: {server: lab, status: running, colour: red}\n"
                             "  db: {server: home}\n";
static err_t err;

static char *write_config(const char *text)
{
    char *path = unit_path("config.yaml");
    assert_true(file_replace(path, text, strlen(text), 0644, &err));
    return path;
}

static char *read_text(const char *path)
{
    buf_t text = {0};
    assert_true(file_read(path, MIB, &text, &err));
    return buf_take(&text);
}

TEST(a_missing_file_is_empty)
{
    autofree char *path = unit_path("none/config.yaml");
    autoconfig client_config_t *config = client_config_load(path, &err);
    assert_non_null(config);
    assert_null(client_config_default(config));
    assert_int_equal(config->create_timeout_ms, 10 * MINUTE_MS);
}

TEST(a_go_config_is_read)
{
    autofree char *path = write_config(sample);
    autoconfig client_config_t *config = client_config_load(path, &err);
    assert_non_null(config);
    assert_int_equal(config->create_timeout_ms, 20 * MINUTE_MS);
    const client_server_t *home = &config->servers[0], *lab = client_config_default(config);
    autofree char *home_url = client_server_url(home);
    autofree char *lab_url = client_server_url(lab);
    assert_string_equal(home_url, "http://[::1]:8080");
    assert_string_equal(lab_url, "https://lab.example:8443");
    assert_false(client_server_is_secure(home));
    assert_true(client_server_is_secure(lab));
    assert_int_equal(lab->ssh_port, 2222);
    assert_string_equal(client_config_shed(config, "web")->server, "lab");
}

TEST(a_rewrite_keeps_what_it_does_not_change)
{
    autofree char *path = write_config(sample);
    autoconfig client_config_t *config = client_config_edit(path, &err);
    client_config_put_shed(config, "web", "lab", "stopped");
    client_config_add_server(config, "123", "no", 1, 2);
    assert_true(client_config_save(config, &err));
    autofree char *text = read_text(path);
    assert_contains(text, "version: 1\ndefault_server: lab\ncreate_timeout: 20m\n"
                          "editor:\n  tabs:\n  - 1\n  - \"2\"\n  - null\n  note: \"a: b\\nc\"\n");
    assert_contains(text, "  \"123\":\n    host: \"no\"\n    http_port: 1\n    ssh_port: 2\n");
    assert_contains(text, "    http_port: 0\n    api_url: https://lab.example:8443/\n"
                          "    control_token: shed_control_x\n    credentials_token: other\n");
    assert_contains(text, "    status: stopped\n    updated_at: 2");
    assert_contains(text, "Z\n    colour: red\n");
    struct stat status;
    assert_int_equal(stat(path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0600);
}

TEST(a_rewrite_keeps_the_quotes_that_our_reader_needs)
{
    autofree char *path = write_config("\"a:b\":\n\"c\u00A0\": 1\ndefault_server: \"d\u00A0\"\n");
    autoconfig client_config_t *config = client_config_edit(path, &err);
    assert_true(client_config_save(config, &err));
    autoconfig client_config_t *again = client_config_load(path, &err);
    assert_non_null(yaml_get(again->source, "a:b"));
    assert_non_null(yaml_get(again->source, "c\u00A0"));
    assert_string_equal(again->default_server, "d\u00A0");
}

TEST(removing_a_server_takes_its_sheds_and_moves_the_default)
{
    autofree char *path = write_config(sample);
    autoconfig client_config_t *config = client_config_load(path, &err);
    client_config_remove_server(config, "lab");
    assert_string_equal(config->default_server, "home");
    assert_null(client_config_shed(config, "web"));
    assert_non_null(client_config_shed(config, "db"));
}

TEST(an_only_server_stays_the_default)
{
    autofree char *path = write_config("servers: {old: {host: a}}");
    autoconfig client_config_t *config = client_config_load(path, &err);
    client_config_add_server(config, "new", "b", 1, 2);
    assert_string_equal(client_config_default(config)->name, "old");
}

TEST(a_symlink_is_followed_even_to_a_new_file)
{
    autofree char *link = unit_path("link.yaml");
    autofree char *target = unit_path("dotfiles/shed.yaml");
    assert_int_equal(symlink("dotfiles/shed.yaml", link), 0);
    autoconfig client_config_t *config = client_config_edit(link, &err);
    client_config_add_server(config, "lab", "a", 1, 2);
    assert_true(client_config_save(config, &err));
    autofree char *text = read_text(target);
    assert_contains(text, "default_server: lab\n");
    struct stat status;
    assert_true(lstat(link, &status) == 0 && S_ISLNK(status.st_mode));
}

TEST(only_a_regular_file_is_replaced)
{
    autofree char *path = unit_path("fifo");
    assert_int_equal(mkfifo(path, 0600), 0);
    assert_null(client_config_edit(path, &err));
    assert_contains(err.text, "not a regular file");
}

TEST(a_bad_file_is_refused_with_its_line)
{
    static const char *const cases[][2] = {
        {"version: 2\nservers: 7", ":1: version: the file has format 2"},
        {"servers: [a]", ":1: servers: "},
        {"servers:\n  a: {}", ":2: servers.a: needs a 'host'"},
        {"servers:\n  a:\n    host: -oBad", ":3: servers.a.host: must be a host name"},
        {"servers:\n  a:\n    host: a:80", ":3: servers.a.host: must be a host name"},
        {"servers:\n  a: {host: a, ssh_port: 70000}", ":2: servers.a.ssh_port: "},
        {"servers:\n  a: {host: a, api_url: a}", ":2: servers.a.api_url: must begin"},
        {"\ncreate_timeout: soon", ":2: create_timeout: "},
        {"servers: {", "config.yaml:"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        autofree char *path = write_config(cases[i][0]);
        assert_null(client_config_edit(path, &err));
        assert_contains(err.text, cases[i][1]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_missing_file_is_empty),
        cmocka_unit_test(a_go_config_is_read),
        cmocka_unit_test(a_rewrite_keeps_what_it_does_not_change),
        cmocka_unit_test(a_rewrite_keeps_the_quotes_that_our_reader_needs),
        cmocka_unit_test(removing_a_server_takes_its_sheds_and_moves_the_default),
        cmocka_unit_test(an_only_server_stays_the_default),
        cmocka_unit_test(a_symlink_is_followed_even_to_a_new_file),
        cmocka_unit_test(only_a_regular_file_is_replaced),
        cmocka_unit_test(a_bad_file_is_refused_with_its_line),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
