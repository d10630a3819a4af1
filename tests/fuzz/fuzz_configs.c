// What is read from each kind of YAML file.
#include "agent/manifest.h"
#include "base/file.h"
#include "base/text.h"
#include "extensions/credentials/host/config.h"
#include "extensions/proxy/host/config.h"
#include "proto/bus.h"
#include "proto/client_config.h"
#include "proto/env_file.h"
#include "proto/provision.h"
#include "proto/server_config.h"
#include "proto/sync_config.h"
#include "proto/tunnel_config.h"
#include "tests/fuzz/fuzz.h"

#define FILE_NAME "the.yaml"
#define HEX "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"

static bool loaded(bool result, const err_t *err)
{
    if (!result) {
        check_error(err);
        CHECK(strstr(err->text, FILE_NAME));
    }
    return result;
}

static bool is_port(int port)
{
    return port > 0 && port <= UINT16_MAX;
}

// The server would open that file, and only the scratch folder is ours to read.
static bool names_other_file(input_t input)
{
    autoyaml yaml_value_t *root = yaml_parse("", input.bytes, input.length, &(err_t){0});
    const yaml_value_t *value = yaml_get(root, "env_file");
    return yaml_is_set(value) && !str_equal(value->text, FILE_NAME);
}

static void check_server(input_t input)
{
    if (names_other_file(input))
        return;
    err_t err;
    server_config_t *config = server_config_load(fuzz_file(FILE_NAME, input), &err);
    if (!loaded(config, &err))
        return;
    CHECK(is_port(config->api_port) && is_port(config->ssh_port));
    CHECK(config->state_dir[0] == '/' && config->instances_dir[0] == '/');
    CHECK(server_config_default_backend(config)->default_cpus > 0);
    const auth_config_t *auth = &config->auth;
    CHECK(!auth->secure || auth->keys.count || auth->keys_file || auth->github_users.count);
    for (size_t i = 0; i < config->mounts.count; i++) {
        const host_mount_t *mount = &config->mounts.items[i];
        CHECK(!mount_path_fault(mount->source) && mount->target[0] == '/' && mount->target[1]);
        CHECK(!strstr(mount->target, "/../") && !str_ends(mount->target, "/.."));
    }
    for (size_t i = 0; i < config->known_hosts.count; i++)
        CHECK(!strchr(config->known_hosts.items[i], '\n'));
    server_config_destroy(&config);
}

static bool same_value(const yaml_value_t *one, const yaml_value_t *other)
{
    if (!other || one->kind != other->kind || one->count != other->count ||
        !str_equal(one->key, other->key) || !str_equal(one->text, other->text))
        return false;
    for (size_t i = 0; i < one->count; i++)
        if (!same_value(one->items[i], other->items[i]))
            return false;
    return true;
}

static void check_nothing_lost(const client_config_t *before, const client_config_t *after)
{
    CHECK(before->server_count == after->server_count && before->shed_count == after->shed_count);
    CHECK(str_equal(before->default_server, after->default_server));
    for (size_t i = 0; i < before->server_count; i++)
        CHECK(same_value(before->servers[i].source, after->servers[i].source));
    for (size_t i = 0; i < before->shed_count; i++)
        CHECK(same_value(before->sheds[i].source, after->sheds[i].source));
    autostrv strv_t rewritten = {0};
    strv_extend(&rewritten, STRINGS("version", "default_server", "servers", "sheds"));
    for (size_t i = 0; i < before->source->count; i++) {
        const yaml_value_t *member = before->source->items[i];
        CHECK(strv_has(&rewritten, member->key) ||
              same_value(member, yaml_get(after->source, member->key)));
    }
}

// A file that can be read can be rewritten, and keeps all that it held.
static void check_client(input_t input)
{
    err_t err;
    autoconfig client_config_t *config = client_config_edit(fuzz_file(FILE_NAME, input), &err);
    if (!loaded(config, &err))
        return;
    for (size_t i = 0; i < config->server_count; i++) {
        const client_server_t *server = &config->servers[i];
        CHECK(client_host_valid(server->host) && is_port(client_server_api_port(server)));
    }
    if (!client_config_save(config, &err)) {
        CHECK(strstr(err.text, "limit of"));
        return;
    }
    autoconfig client_config_t *again = client_config_load(config->path, &err);
    CHECK(again);
    check_nothing_lost(config, again);
}

static void check_provision(input_t input)
{
    err_t err;
    autoprovision provision_t provision = {0};
    if (!loaded(provision_parse(FILE_NAME, input.bytes, input.length, &provision, &err), &err))
        return;
    CHECK(provision.timeout_ms > 0);
    for (size_t i = 0; i < HOOK_COUNT; i++)
        CHECK(!provision.scripts[i] ||
              (*provision.scripts[i] && !strchr(provision.scripts[i], '\n')));
    for (size_t i = 0; i < provision.env.count; i++) {
        char *rest = provision.env.items[i];
        CHECK(env_name_valid(strsep(&rest, "=")) && rest);
    }
}

static void check_sync(input_t input)
{
    err_t err;
    autosyncplan sync_plan_t plan = {0};
    if (!loaded(sync_plan_load(fuzz_file(FILE_NAME, input), "default", NULL, &plan, &err), &err))
        return;
    for (const sync_feature_t *feature = plan.features;
         plan.count && feature < plan.features + plan.count; feature++) {
        CHECK(feature->path_count > 0);
        for (size_t i = 0; i < feature->path_count; i++) {
            const sync_path_t *path = &feature->paths[i];
            CHECK(*path->source && *path->target && !(path->include && strchr(path->include, '/')));
        }
    }
}

static void check_manifest(input_t input)
{
    autofree char *folder = xstrdup(fuzz_path("manifests"));
    CHECK(dir_make(folder, &(err_t){0}));
    fuzz_file("manifests/" FILE_NAME, input);
    automanifests manifests_t manifests = {0};
    CHECK(manifests_read(folder, &manifests, &(err_t){0}) && manifests.count == 1);
    const manifest_t *manifest = manifests.items;
    CHECK(manifests_find(&manifests, manifest->namespace) == manifest);
    if (manifest->problem)
        return;
    CHECK(namespace_check(manifest->namespace, &(err_t){0}));
    CHECK(!manifest->unit || (manifest->unit[0] != '-' && !strpbrk(manifest->unit, "/*? \n")));
}

static void check_tunnels(input_t input)
{
    err_t err;
    automappings mappings_t mappings = {0};
    autofree char *label = NULL;
    const tunnel_wish_t wish = {.shed = "web"};
    if (!loaded(tunnel_config_resolve(fuzz_file(FILE_NAME, input), &wish, &mappings, &label, &err),
                &err))
        return;
    autojson json_t *list = mappings_to_json(&mappings);
    automappings mappings_t again = mappings_from_json(list);
    CHECK(mappings.count > 0 && mappings.count == again.count);
}

static void check_proxy(input_t input)
{
    err_t err;
    autoproxyconfig proxy_config_t config = {0};
    if (loaded(proxy_config_load(&config, fuzz_file(FILE_NAME, input), NULL, &err), &err))
        CHECK(is_port(config.port) && config.response_timeout_ms > 0);
}

static void check_credentials(input_t input)
{
    err_t err;
    config_t config = {0};
    if (loaded(config_load(fuzz_file(FILE_NAME, input), &config, &err), &err)) {
        autorights rights_t rights = config_rights(&config, "s", "web");
        // Nothing is granted by a file that does not say so.
        CHECK(yaml_get(config.source, "ssh") || config.ssh.approval.policy == POLICY_DENY);
        CHECK(yaml_get(config.source, "docker") || !rights.allow_all);
        CHECK(yaml_get(config.source, "aws") || (!rights.role && !rights.passthrough));
    }
    config_free(&config);
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_server,
     .seeds = SEEDS(
         BYTES("version: 1\nname: n\nlog_level: debug\nstate_dir: ~/s\nhttp_port: 1\nssh_port: 2\n"
               "bind_address: '::1'\nhttp_bind: '*'\nhttp_names: ['*.a.b']\nenv_file: " FILE_NAME),
         BYTES("auth:\n  mode: secure\n  token_ttl: 1h\n  ssh: {mode: enforce, github_users: [u],\n"
               "    authorized_keys: [t AAAA], github_url: 'http://[::1]:1/'}\ntls_names: [a]\n"),
         BYTES("mounts:\n  a: {source: ./s, target: /t/./u, readonly: true}\nmount_roots: [/r]\n"
               "credentials: {}\ngit: {extra_known_hosts: ['@revoked h t AAAA']}\n"),
         BYTES("extensions: {enabled: [e]}\nterminal: {term_mappings: {a: b}}\n"
               "qemu: {accel: tcg, guest_mtu: 1400, upper_size_default: 2G, qemu_path: b/q,\n"
               "  image_aliases: {a: 'r/i:${shed.version}'}}\n"),
         BYTES("default_backend: vz\nvz: {images_dir: /i, instance_dir: /j}\nfirecracker:\n"
               "  bridge_cidr: 10.0.0.1/24\n  tap_prefix: t\n  dns: 10.0.0.1\n"
               "container: {trusted_images: ['sha256:" HEX "']}\n"))},
    {.check = check_client,
     .seeds = SEEDS(BYTES("default_server: s\ncreate_timeout: 5m\nservers:\n"
                          "  s: &s {host: '[::1]', http_port: 0, api_url: 'https://h:1/'}\n"
                          "  t: {<<: *s, control_token: t, tls_cert_fingerprint: " HEX "}\n"),
                    BYTES("sheds:\n  web: {server: s, status: \"on\"}\n"
                          "\"own key\": [1, ~, {'b': \"c\\n\"}]\nnote: |\n  text\n"))},
    {.check = check_provision,
     .seeds = SEEDS(BYTES("hooks: {install: a.sh, shutdown: ' b '}\nenv: {A: 1}\ntimeout: 1m\n"))},
    {.check = check_sync,
     .seeds = SEEDS(BYTES("features:\n  f:\n    paths: [{source: '~', target: ~/t, include: a*}]\n"
                          "    postSync: [{run: x}]\nprofiles: {default: {features: [f, f]}}\n"))},
    {.check = check_manifest,
     .seeds = SEEDS(BYTES("namespace: hello\nsystemd_unit: shed-ext-hello.service\n"),
                    BYTES("\xFE\xFF\0n\0a\0m\0e\0s\0p\0a\0c\0e\0:\0 \0x\0\r\0\n"))},
    {.check = check_tunnels,
     .seeds = SEEDS(BYTES("sheds: {web: {profiles: {default: [80, '1:2', 80:81]}}}\n"))},
    {.check = check_proxy,
     .seeds = SEEDS(BYTES("listen: '[::1]:1'\ndomains: [A.b.]\ntrusted_origins: ['http://a:1']\n"
                          "localhost_names: no\nresponse_timeout: 1s\nshed_server: s\n"))},
    {.check = check_credentials,
     .seeds = SEEDS(BYTES("ssh: {mode: local-keys, approval: {policy: ask, scope: per-shed,\n"
                          "  command: [x], session_ttl: 1h}}\ndiscovery: {servers: [s]}\n"),
                    BYTES("aws: {default_role: r, servers: {s: {sheds: {web: {role: w}}}}}\n"
                          "docker: {allow_all: true, servers: {s: {registries: [x]}}}\n"))},
    {0},
};

const char *const fuzz_words[] = {": ", "\n  ", "- ",   "<<: ", "&a ",   "*a",  "~",        "[]",
                                  "{}", "''",   "/../", "true", "65536", "\\n", "\xC2\xA0", NULL};
