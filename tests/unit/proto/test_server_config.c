#include <unistd.h>

#include "base/file.h"
#include "base/version.h"
#include "proto/server_config.h"
#include "tests/unit/unit.h"

#define autoconfig __attribute__((cleanup(server_config_destroy)))

static void put_file(const char *name, const char *text)
{
    err_t err;
    autofree char *path = unit_path(name), *folder = path_parent(path);
    assert_true(dir_make(folder, &err) && file_replace(path, text, strlen(text), 0600, &err));
}

static server_config_t *try_load(const char *text, err_t *err)
{
    autofree char *path = unit_path("etc/s.yaml");
    put_file("etc/s.yaml", text);
    return server_config_load(path, err);
}

static server_config_t *load(const char *text)
{
    err_t err;
    server_config_t *config = try_load(text, &err);
    if (!config)
        fail_msg("%s", err.text);
    return config;
}

static void assert_in_scratch(const char *path, const char *name)
{
    autofree char *expected = unit_path(name);
    assert_string_equal(path, expected);
}

static int use_scratch_home(UNUSED void **state)
{
    autofree char *home = unit_path("home");
    return setenv("HOME", home, 1) || unsetenv("SHED_CACHE_DIR") || unsetenv("XDG_STATE_HOME");
}

TEST(an_empty_file_gives_the_defaults)
{
    autoconfig server_config_t *config = load("");
    assert_string_equal(config->name, "shed-server");
    assert_int_equal(config->log_level, LOG_LEVEL_INFO);
    assert_string_equal(config->http_address, "127.0.0.1");
    assert_string_equal(config->ssh_address, "127.0.0.1");
    assert_int_equal(config->http_port, 8080);
    assert_int_equal(config->ssh_port, 2222);
    assert_string_equal(config->default_backend, "detect");
    assert_true(strv_has(&config->term_mappings, "xterm-ghostty=xterm-256color"));
    assert_int_equal(config->warnings.count, 0);
    assert_in_scratch(config->cache_dir, "home/.cache/shed");
    if (geteuid() == 0)
        assert_string_equal(config->state_dir, "/var/lib/shed");
    else
        assert_in_scratch(config->state_dir, "home/.local/state/shed");

    const backend_config_t *qemu = server_config_backend(config, "qemu");
    assert_ptr_equal(qemu, &config->qemu);
    assert_string_equal(qemu->name, "qemu");
    assert_string_equal(qemu->program, "qemu-system-x86_64");
    assert_string_equal(qemu->default_image, "base");
    assert_string_equal(qemu->accel, "auto");
    assert_int_equal(qemu->default_cpus, 2);
    assert_int_equal(qemu->default_memory_mb, 4096);
    assert_int_equal(qemu->upper_size_bytes, 5 * GIB);
    assert_int_equal(qemu->start_timeout_ms, 120000);
    assert_int_equal(qemu->stop_timeout_ms, 30000);
    assert_int_equal(qemu->silence_timeout_ms, 60000);
    assert_null(server_config_backend(config, "auth"));
    assert_null(server_config_backend(config, "none"));
}

TEST(every_key_reaches_its_field)
{
    autoconfig server_config_t *config =
        load("version: 1\nname: lab\nlog_level: warn\nstate_dir: ./state\nhttp_port: 1\n"
             "ssh_port: 2\nbind_address: '[::1]'\ndefault_backend: vz\n"
             "auth: {mode: open, ssh: {mode: off}}\nmounts: {}\n"
             "terminal: {term_mappings: {xterm-ghostty: vt100, foot: xterm}}\n"
             "qemu: {qemu_path: ~/q, accel: tcg, default_image: 'r/i:${shed.version}',\n"
             "  default_cpus: 3, default_memory_mb: 256, upper_size_default: 2048M,\n"
             "  guest_mtu: 1400, start_timeout: 1m30s, stop_timeout: 5s}\n");
    assert_int_equal(config->warnings.count, 0);
    assert_string_equal(config->name, "lab");
    assert_int_equal(config->log_level, LOG_LEVEL_WARN);
    assert_in_scratch(config->state_dir, "etc/state");
    assert_true(config->http_port == 1 && config->ssh_port == 2);
    assert_string_equal(config->ssh_address, "::1");
    assert_string_equal(config->default_backend, "vz");
    autofree char *mappings = strv_join(&config->term_mappings, " ");
    assert_string_equal(mappings, "xterm-ghostty=vt100 foot=xterm");
    const backend_config_t *qemu = &config->qemu;
    autofree char *image = xasprintf("r/i:v%s", shed_version);
    assert_string_equal(qemu->default_image, image);
    assert_in_scratch(qemu->program, "home/q");
    assert_string_equal(qemu->accel, "tcg");
    assert_true(qemu->default_cpus == 3 && qemu->default_memory_mb == 256);
    assert_true(qemu->upper_size_bytes == 2 * GIB && qemu->guest_mtu == 1400);
    assert_true(qemu->start_timeout_ms == 90000 && qemu->stop_timeout_ms == 5000);
}

TEST(bad_values_and_rejected_keys_are_errors)
{
    const char *const cases[][2] = {
        {"\nhttp_port: 70000", "s.yaml:2: http_port: must be a whole number from 1 to 65535"},
        {"ssh_port: 0", "ssh_port: must be a whole number from 1"},
        {"http_port: 2222", "http_port and ssh_port must differ"},
        {"- a", "s.yaml:1: expected 'key: value' lines"},
        {"http_port:80", "put a space after each colon"},
        {"name: [a]\nversion: 2", "version: this shed-server reads only version 1"},
        {"name: \"a\\nb\"", "name: must be one line"},
        {"state_dir: $HOME/x", "only a leading ~/"},
        {"default_backend: docker", "must be one of: detect, qemu, container, firecracker, vz"},
        {"bind_address: 127.0.0.1:80", "must be an IP address"},
        {"bind_address: '*'", "allow_insecure_exposure: true"},
        {"bind_address: '::'\nallow_insecure_exposure: no", "allow_insecure_exposure: true"},
        {"qemu:\n  default_cpus: 33", "s.yaml:2: qemu.default_cpus: "},
        {"qemu: {guest_mtu: 1000}", "or from 1280 to 1500"},
        {"qemu: {upper_size_default: 5}", "from 1.0 GB to 100.0 GB"},
        {"qemu: {stop_timeout: 10}", "with its unit"},
        {"terminal: {term_mappings: {a: }}", "term_mappings.a: must map"},
        {"extensions: {enabled: op}", "extensions.enabled: expected a list"},
        {"extensions: {enabled: [a, ' a']}", "is listed twice"},
        {"extensions: {enabled: [~]}", "a namespace is required"},
        {"extensions: {enabled: ['system:x']}", "is reserved"},
        {"default_image: x", "default_image: this key is no longer accepted"},
        {"public_exposure: false", "no longer accepted"},
        {"auth: {http: {mode: off}}", "auth.http: this key is no longer accepted"},
        {"qemu: {images: {}}", "qemu.images: this key is no longer accepted"},
        {"firecracker: {bridge_name: 'a b'}", "bridge_name: must be at most 15 letters"},
        {"firecracker: {tap_prefix: elevenchars}", "tap_prefix: must be at most 10 letters"},
        {"firecracker: {bridge_cidr: 172.30.0.0/24}", "must be the bridge's own address"},
        {"firecracker: {bridge_cidr: 172.30.0.254/24}", "must be the bridge's own address"},
        {"firecracker: {bridge_cidr: 172.30.0.1}", "must be the bridge's own address"},
        {"firecracker: {dns: 127.0.0.53}", "not on loopback"},
        {"firecracker: {base_rootfs: /x}", "firecracker.base_rootfs: this key is no longer"},
        {"auth: {mode: secure}", "auth.mode: nobody could log in"},
        {"auth: {ssh: {mode: Enforce}}", "auth.ssh.mode: would leave the API open"},
        {"auth: {mode: secure, ssh: {mode: off, github_users: [a]}}", "always enforces keys"},
        {"auth: {mode: secure, ssh: {github_users: [a]}}\nssh_port: 8443",
         "https_port and ssh_port"},
        {"auth: {ssh: {github_users: [../a]}}", "github_users[0]: must be a user's name"},
        {"auth: {ssh: {github_url: 'http://192.0.2.1'}}", "or http:// with a loopback address"},
        {"auth: {ssh: {authorized_keys: [id.pub]}}", "use authorized_keys_file"},
        {"auth: {token_ttl: 0s}", "auth.token_ttl: "},
        {"tls_names: ['a,IP:192.0.2.1']", "tls_names[0]: must be a host name"},
        {"auth: {mode: secrue}", "must be one of: open, secure"},
        {"auth: secure", "auth: expected 'key: value' lines"},
        {"auth.mode: secure", "write 'auth:' on a line of its own"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        err_t err;
        autoconfig server_config_t *config = try_load(cases[i][0], &err);
        if (config)
            fail_msg("accepted: %s", cases[i][0]);
        assert_contains(err.text, cases[i][1]);
    }
}

TEST(keys_without_effect_warn_once)
{
    const char *const cases[][2] = {
        {"\nhttp_prot: 1", "s.yaml:2: http_prot: unknown key, ignored; did you mean 'http_port'?"},
        {"qemu: {acel: kvm}", "qemu.acel: unknown key, ignored; did you mean 'accel'?"},
        {"\"zz\\nzz\": 1", "zz zz: unknown key, ignored"},
        {"trusted_proxy: true", "trusted_proxy: this version of shed-server does not act on"},
        {"firecracker: {tap_prefix: t, socket_dir: /x}", "firecracker.socket_dir: this version"},
        {"auth: {ssh: {github_users: [a]}}", "auth.ssh: these keys are not checked"},
        {"https_port: 8443", "https_port: has no effect"},
        {"ssh_bind: 0.0.0.0", "ssh_bind: the server checks no one"},
    };
    for (size_t i = 0; i < ARRAY_LEN(cases); i++) {
        autoconfig server_config_t *config = load(cases[i][0]);
        assert_int_equal(config->warnings.count, 1);
        assert_contains(config->warnings.items[0], cases[i][1]);
    }
}

TEST(a_listeners_own_key_wins)
{
    autoconfig server_config_t *config = load(
        "bind_address: '*'\nallow_insecure_exposure: true\nhttp_bind: localhost\nssh_bind: ''");
    assert_string_equal(config->http_address, "127.0.0.1");
    assert_string_equal(config->ssh_address, "*");
    assert_int_equal(config->warnings.count, 0);
}

TEST(the_working_directory_is_searched_before_the_home)
{
    err_t err;
    put_file("home/.config/shed/server.yaml", "name: home");
    put_file("here/other", "");
    autofree char *here = unit_path("here");
    assert_int_equal(chdir(here), 0);
    autoconfig server_config_t *first = server_config_load(NULL, &err);
    assert_string_equal(first->name, "home");
    put_file("here/server.yaml", "name: here");
    autoconfig server_config_t *second = server_config_load(NULL, &err);
    assert_string_equal(second->name, "here");
    assert_null(server_config_load("named.yaml", &err));
    assert_contains(err.text, "named.yaml: No such file");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_empty_file_gives_the_defaults),
        cmocka_unit_test(every_key_reaches_its_field),
        cmocka_unit_test(bad_values_and_rejected_keys_are_errors),
        cmocka_unit_test(keys_without_effect_warn_once),
        cmocka_unit_test(a_listeners_own_key_wins),
        cmocka_unit_test(the_working_directory_is_searched_before_the_home),
    };
    return cmocka_run_group_tests(tests, use_scratch_home, NULL);
}
