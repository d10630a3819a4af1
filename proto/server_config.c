// Reads server.yaml. Every key is a row in one of the tables below, which gives its type, its
// field, its range and its default; rules that span keys follow the tables.
#include "proto/server_config.h"

#include <arpa/inet.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/subnet.h"
#include "base/text.h"
#include "base/version.h"
#include "base/yaml.h"
#include "proto/bus.h"
#include "proto/client_config.h"
#include "proto/env_file.h"
#include "proto/names.h"
#include "proto/oci.h"
#include "proto/oci_ref.h"
#include "proto/places.h"

#define YEAR_MS (MINUTE_MS * 60 * 24 * 365)

enum {
    CONFIG_VERSION = 1,
    WARNINGS_MAX = 100,
    TEXT_MAX = 1024,
    MTU_MIN = 1280,
};

// The configuration, with the keys that only decide its fields.
typedef struct {
    server_config_t config; // first, so that a configuration is its loader
    char *bind_address;
    bool allow_insecure_exposure;
    char *auth_mode, *ssh_mode;
} loader_t;

typedef struct config_key config_key_t;
// Is called only for a value that is set. `field` is where the key's row points.
typedef bool reader_t(loader_t *self, const config_key_t *key, const yaml_value_t *value,
                      void *field, err_t *err);

struct config_key {
    const char *name;
    reader_t *read;
    size_t offset;        // within the struct of the enclosing block
    const char *fallback; // the default, as YAML
    int64_t min, max;
    const char *const *choices;
    const config_key_t *keys; // of a block
    bool (*valid)(const char *text);
    const char *advice; // for a key that is rejected, or a string that is not valid
};

#define READER(name)                                                                               \
    static bool name(UNUSED loader_t *self, UNUSED const config_key_t *key,                        \
                     const yaml_value_t *value, UNUSED void *field, UNUSED err_t *err)

PRINTF_LIKE(3, 4)
static bool warn(loader_t *self, const yaml_value_t *value, const char *format, ...)
{
    strv_t *warnings = &self->config.warnings;
    if (warnings->count == WARNINGS_MAX)
        strv_add(warnings, "further warnings are not shown");
    if (warnings->count > WARNINGS_MAX)
        return true;
    va_list arguments;
    va_start(arguments, format);
    autofree char *what = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *where = yaml_where(value);
    autofree char *raw = xasprintf("%s: %s", where, what);
    autofree char *line = text_clean(raw, strlen(raw), TEXT_ONE_LINE);
    strv_add(warnings, line);
    return true;
}

// A service is often started without HOME.
static char *in_home(const char *rest, err_t *err)
{
    const char *home = getenv("HOME");
    if (str_empty(home)) {
        const struct passwd *user = getpwuid(geteuid());
        home = user ? user->pw_dir : NULL;
    }
    if (str_empty(home)) {
        err_set(err, "cannot tell where ~/%s is; set HOME", rest);
        return NULL;
    }
    autofree char *path = path_join(home, rest);
    return path_absolute(path);
}

static bool replace(char **field, char *text)
{
    free(*field);
    *field = text;
    return text;
}

// An empty string keeps the default, as in the Go shed.
READER(read_text)
{
    autofree char *raw = xstrdup("");
    if (!yaml_as_string(value, &raw, err))
        return false;
    const char *text = text_trim(raw);
    autofree char *clean = text_clean(text, strlen(text), TEXT_ONE_LINE);
    if (strlen(text) > TEXT_MAX || !str_equal(text, clean))
        return yaml_fail(value, err, "must be one line of at most %d bytes", TEXT_MAX);
    if (*text)
        str_set(field, text);
    return true;
}

READER(read_path)
{
    autofree char *text = NULL;
    if (!read_text(self, key, value, &text, err))
        return false;
    if (!text)
        return true;
    if (str_starts(text, "~/"))
        return replace(field, in_home(text + 2, err));
    if (text[0] == '~' || text[0] == '$')
        return yaml_fail(value, err, "only a leading ~/ is expanded; write the path out");
    if (text[0] == '/')
        return replace(field, xstrdup(text));
    autofree char *folder = path_parent(self->config.path);
    return replace(field, path_join(folder, text + (str_starts(text, "./") ? 2 : 0)));
}

READER(read_program)
{
    bool is_path = value->text && strchr(value->text, '/');
    return (is_path ? read_path : read_text)(self, key, value, field, err);
}

READER(read_image)
{
    static const char variable[] = "${shed.version}";
    char **ref = field;
    if (!read_text(self, key, value, ref, err))
        return false;
    for (const char *at; *ref && (at = strstr(*ref, variable));)
        replace(ref, xasprintf("%.*sv%s%s", (int)(at - *ref), *ref, shed_version,
                               at + strlen(variable)));
    return true;
}

READER(read_aliases)
{
    if (!yaml_as_map(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        autofree char *image = NULL;
        oci_ref_t ref;
        if (!oci_tag_valid(item->key))
            return yaml_fail(item, err, "an alias has only letters, digits, '_', '.' and '-'");
        if (!read_image(self, key, item, &image, err))
            return false;
        if (!image || !(oci_tag_valid(image) || oci_ref_parse(image, &ref, &(err_t){0})))
            return yaml_fail(item, err, "must be a tag, or a reference such as debian:12");
        strv_extend(field, STRINGS(item->key, image));
    }
    return true;
}

READER(read_bool)
{
    return yaml_as_bool(value, field, err);
}

READER(read_int)
{
    return yaml_as_int(value, (int)key->min, (int)key->max, field, err);
}

READER(read_duration)
{
    return yaml_as_duration(value, key->min, key->max, field, err);
}

READER(read_size)
{
    return yaml_as_size(value, key->min, key->max, field, err);
}

READER(read_choice)
{
    int index = -1;
    if (!str_equal(value->text, "") && !yaml_as_choice(value, key->choices, &index, err))
        return false;
    return index < 0 || replace(field, xstrdup(key->choices[index]));
}

READER(read_log_level)
{
    int level = *(log_level_t *)field;
    if (!yaml_as_choice(value, STRINGS("debug", "info", "warn", "error"), &level, err))
        return false;
    *(log_level_t *)field = (log_level_t)level;
    return true;
}

READER(read_mtu)
{
    int *mtu = field;
    return (yaml_as_int(value, 0, (int)key->max, mtu, err) && (*mtu == 0 || *mtu >= key->min)) ||
           yaml_fail(value, err, "must be 0, to detect it, or from %d to %d", (int)key->min,
                     (int)key->max);
}

READER(read_version)
{
    int version = 0;
    return yaml_as_int(value, 1, CONFIG_VERSION, &version, err) ||
           yaml_fail(value, err,
                     "this shed-server reads only version %d; a later one needs an "
                     "upgrade",
                     CONFIG_VERSION);
}

READER(read_address)
{
    autofree char *text = NULL;
    if (!read_text(self, key, value, &text, err))
        return false;
    if (!text)
        return true;
    if (text[0] == '[' && str_ends(text, "]"))
        replace(&text, xstrndup(text + 1, strlen(text) - 2));
    if (str_equal(text, "localhost"))
        str_set(&text, "127.0.0.1");
    struct in6_addr parsed;
    if (!str_equal(text, "*") && inet_pton(AF_INET, text, &parsed) != 1 &&
        inet_pton(AF_INET6, text, &parsed) != 1)
        return yaml_fail(value, err, "must be an IP address without a port, or \"*\" for all");
    str_set(field, text);
    return true;
}

// It becomes part of nftables rules and of ip's arguments.
READER(read_link_name)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_";
    char **name = field;
    return read_text(self, key, value, name, err) &&
           ((**name != '-' && !(*name)[strspn(*name, allowed)] &&
             strlen(*name) <= (size_t)key->max) ||
            yaml_fail(value, err, "must be at most %d letters, digits, '-' and '_'",
                      (int)key->max));
}

READER(read_gateway)
{
    char **text = field;
    subnet_t subnet;
    return read_text(self, key, value, text, err) &&
           ((subnet_parse(*text, &subnet) && (subnet.address & ~subnet.mask) &&
             subnet.address + 1 < subnet_broadcast(&subnet)) ||
            yaml_fail(value, err,
                      "must be the bridge's own address and a prefix length from 8 to 30, with "
                      "room for sheds above it, such as 172.30.0.1/24"));
}

READER(read_resolver)
{
    char **text = field;
    struct in_addr address;
    return read_text(self, key, value, text, err) &&
           (!*text ||
            (inet_pton(AF_INET, *text, &address) == 1 &&
             ntohl(address.s_addr) >> 24 != IN_LOOPBACKNET) ||
            yaml_fail(value, err, "must be an IPv4 address that is not on loopback"));
}

static bool is_terminal_name(const char *name)
{
    return !str_empty(name) && strlen(name) <= TEXT_MAX && !strpbrk(name, "= \t\n");
}

// The file's mappings are added to the default ones, and replace those for the same terminal.
READER(read_term_mappings)
{
    strv_t *mappings = field;
    if (!yaml_as_map(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        if (!is_terminal_name(item->key) || !is_terminal_name(item->text))
            return yaml_fail(item, err, "must map one terminal's name to another");
        autofree char *prefix = xasprintf("%s=", item->key);
        size_t at = 0;
        while (at < mappings->count && !str_starts(mappings->items[at], prefix))
            at++;
        if (at == mappings->count)
            strv_add(mappings, "");
        replace(&mappings->items[at], xasprintf("%s%s", prefix, item->text));
    }
    return true;
}

READER(read_namespaces)
{
    strv_t *namespaces = field;
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        autofree char *namespace = NULL;
        err_t cause;
        if (!read_text(self, key, value->items[i], &namespace, err))
            return false;
        if (!namespace_check(namespace, &cause))
            return yaml_fail(value->items[i], err, "%s", cause.text);
        if (strv_has(namespaces, namespace))
            return yaml_fail(value->items[i], err, "is listed twice");
        strv_add(namespaces, namespace);
    }
    return true;
}

READER(read_env_file)
{
    autofree char *path = NULL;
    return read_path(self, key, value, &path, err) &&
           (!path || env_file_load(path, field, &self->config.warnings, err));
}

// "[@MARKER] HOSTS TYPE KEY [COMMENT]", where the key is base64 and so begins with its type's
// length.
static bool is_known_host(const char *line)
{
    autofree char *copy = xstrdup(line);
    char *rest;
    const char *hosts = strtok_r(copy, " \t", &rest);
    if (hosts && *hosts == '@')
        hosts = strtok_r(NULL, " \t", &rest);
    const char *type = hosts ? strtok_r(NULL, " \t", &rest) : NULL;
    const char *key = type ? strtok_r(NULL, " \t", &rest) : NULL;
    return key && str_starts(key, "AAAA") && strlen(line) <= 16 * KIB && !strchr(line, '\n');
}

READER(read_known_hosts)
{
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        autofree char *raw = xstrdup("");
        if (!yaml_as_string(value->items[i], &raw, err))
            return false;
        const char *line = text_trim(raw);
        if (!is_known_host(line))
            return yaml_fail(value->items[i], err,
                             "must be one line, 'HOST TYPE KEY', as ssh-keyscan prints it");
        strv_add(field, line);
    }
    return true;
}

static bool is_key_line(const char *text)
{
    return strstr(text, "AAAA") && !strchr(text, '\n');
}

static bool is_github_user(const char *text)
{
    return client_host_valid(text) && !strpbrk(text, ".:");
}

static bool is_tls_name(const char *text)
{
    bool wild = str_starts(text, "*.");
    return client_host_valid(text + (wild ? 2 : 0)) && !(wild && strchr(text, ':'));
}

// A list of strings that pass the key's `valid`.
READER(read_strings)
{
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        autofree char *raw = xstrdup("");
        if (!yaml_as_string(value->items[i], &raw, err))
            return false;
        const char *text = text_trim(raw);
        if (!key->valid(text))
            return yaml_fail(value->items[i], err, "must be %s", key->advice);
        strv_add(field, text);
    }
    return true;
}

static const config_key_t *find_key(const config_key_t *keys, const char *name)
{
    while (keys && keys->name && !str_equal(keys->name, name))
        keys++;
    return keys && keys->name ? keys : NULL;
}

READER(reject)
{
    return yaml_fail(value, err, "this key is no longer accepted; %s", key->advice);
}

// A key of the Go shed that has no effect here.
READER(ignore)
{
    bool empty = value->count == 0 && str_empty(value->text);
    return empty || warn(self, value, "this version of shed-server does not act on this key");
}

static bool warn_unknown(loader_t *self, const config_key_t *keys, const yaml_value_t *value,
                         err_t *err)
{
    // "auth.mode: secure" is how manuals name the key; passing over it would leave a server open.
    autofree char *head = xstrndup(value->key, strcspn(value->key, "."));
    const config_key_t *block = find_key(keys, head);
    if (block && block->keys)
        return yaml_fail(value, err,
                         "write '%s:' on a line of its own, and the rest indented "
                         "below it",
                         head);
    autostrv strv_t names = {0};
    for (; keys->name; keys++)
        if (keys->read != reject)
            strv_add(&names, keys->name);
    const char *nearest = text_nearest(value->key, strv_view(&names));
    return nearest ? warn(self, value, "unknown key, ignored; did you mean '%s'?", nearest)
                   : warn(self, value, "unknown key, ignored");
}

READER(read_block)
{
    if (!yaml_as_map(value, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        const config_key_t *inner = find_key(key->keys, item->key);
        if (!inner && !warn_unknown(self, key->keys, item, err))
            return false;
        if (inner && yaml_is_set(item) &&
            !inner->read(self, inner, item, (char *)field + inner->offset, err))
            return false;
    }
    return true;
}

static const config_key_t mount_keys[] = {
    {"source", read_path, .offset = offsetof(host_mount_t, source)},
    {"target", read_text, .offset = offsetof(host_mount_t, target)},
    {"readonly", read_bool, .offset = offsetof(host_mount_t, readonly)},
    {"exclude", .read = ignore},
    {0},
};

static bool check_mount(const yaml_value_t *value, host_mount_t *mount, err_t *err)
{
    if (!name_check_session(value->key, err))
        return yaml_fail(value, err,
                         "a mount's name is up to 63 letters, digits, '-' and '_', and begins with "
                         "a letter or a digit");
    if (!mount->source || !mount->target)
        return yaml_fail(value, err, "needs a source and a target");
    const char *fault = mount_path_fault(mount->source);
    if (fault)
        return yaml_fail(yaml_get(value, "source"), err, "%s", fault);
    autofree char *target = mount_path_tidy(mount->target);
    if (mount->target[0] != '/' || str_equal(target, "/") || strstr(target, "/../") ||
        str_ends(target, "/.."))
        return yaml_fail(yaml_get(value, "target"), err,
                         "must be an absolute path below / without '..', such as " GUEST_HOME
                         "/.aws");
    str_set(&mount->target, target);
    return true;
}

READER(read_mounts)
{
    mount_list_t *mounts = field;
    if (!yaml_as_map(value, err))
        return false;
    if (value->count > MOUNTS_MAX)
        return yaml_fail(value, err, "has more than %d entries", MOUNTS_MAX);
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        mounts_add(mounts, &(host_mount_t){.name = (char *)item->key});
        host_mount_t *mount = &mounts->items[i];
        if (!read_block(self, &(config_key_t){.keys = mount_keys}, item, mount, err) ||
            !check_mount(item, mount, err))
            return false;
        for (const host_mount_t *other = mounts->items; other < mount; other++)
            if (str_equal(other->target, mount->target))
                return yaml_fail(item, err, "has the same target as '%s'", other->name);
    }
    return true;
}

READER(read_credentials)
{
    if (yaml_is_set(yaml_get(value->parent, "mounts")))
        return warn(self, value, "this is the old name of 'mounts', which is set too and wins");
    return read_mounts(self, key, value, field, err);
}

READER(read_mount_roots)
{
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    self->config.confines_mounts = true;
    for (size_t i = 0; i < value->count; i++) {
        autofree char *path = NULL;
        if (!read_path(self, key, value->items[i], &path, err))
            return false;
        if (!path)
            return yaml_fail(value->items[i], err, "must be a directory's path");
        strv_add(field, path);
    }
    return true;
}

READER(read_digests)
{
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        autofree char *digest = NULL;
        if (!read_text(self, key, value->items[i], &digest, err))
            return false;
        if (!oci_digest_parse(digest, &(sha256_t){""}))
            return yaml_fail(value->items[i], err, "must be 'sha256:' and all 64 digits");
        strv_add(field, digest);
    }
    return true;
}

READER(read_http_names)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.";
    if (!yaml_as_list(value, err))
        return false;
    if (value->count > (size_t)key->max)
        return yaml_fail(value, err, "has more than %d entries", (int)key->max);
    for (size_t i = 0; i < value->count; i++) {
        autofree char *name = xstrdup("");
        if (!read_text(self, key, value->items[i], &name, err))
            return false;
        const char *domain = str_starts(name, "*.") ? name + 2 : name;
        if (!*domain || *domain == '.' || domain[strspn(domain, allowed)])
            return yaml_fail(value->items[i], err,
                             "must be a name such as shed.example.com or '*.example.com', with no "
                             "scheme or port; an address needs no entry");
        strv_add(field, name);
    }
    return true;
}

#define TOP(field) .offset = offsetof(loader_t, field)
#define BACKEND(field) .offset = offsetof(backend_config_t, field)
#define CHOICES(...) .choices = STRINGS(__VA_ARGS__)
// clang-format off
#define IGNORED(key_name) {key_name, .read = ignore}

// What the block of every backend takes.
#define COMMON_BACKEND_KEYS                                                                        \
    {"default_image", read_image, BACKEND(default_image), "base"},                                 \
    {"default_cpus", read_int, BACKEND(default_cpus), "2", 1, 32},                                 \
    {"default_memory_mb", read_int, BACKEND(default_memory_mb), "4096", 128, 262144},              \
    {"upper_size_default", read_size, BACKEND(upper_size_bytes), "5G", GIB, 100 * GIB},            \
    {"guest_mtu", read_mtu, BACKEND(guest_mtu), "0", MTU_MIN, 1500},                               \
    {"base_rootfs", reject, .advice = "use default_image"},                                        \
    {"images", reject, .advice = "use default_image and image_aliases"},                           \
    {"image_aliases", read_aliases, BACKEND(image_aliases), .max = 1000},                          \
    {"pull_policy", read_choice, BACKEND(pull_policy), "missing",                                  \
     CHOICES("missing", "always", "never")},                                                       \
    {"pull_concurrency", read_int, BACKEND(pull_concurrency), "3", 1, 32},                         \
    {"kernel_path", read_path, BACKEND(kernel_path)},                                              \
    IGNORED("images_dir"), IGNORED("instance_dir"), IGNORED("snapshots_dir"),                      \
    IGNORED("uppers_dir"), IGNORED("socket_dir"),                                                  \
    IGNORED("default_disk_gb"), IGNORED("console_port"), IGNORED("notify_port")
// These come before the common keys, which ignore them.
#define GO_FOLDER_KEYS                                                                             \
    {"images_dir", read_path, BACKEND(images_dir)},                                                \
    {"instance_dir", read_path, BACKEND(instance_dir)},                                            \
    {"uppers_dir", read_path, BACKEND(uppers_dir)},                                                \
    {"snapshots_dir", read_path, BACKEND(snapshots_dir)}
#define TIMEOUT_KEYS(start, stop)                                                                  \
    {"start_timeout", read_duration, BACKEND(start_timeout_ms), start, SECOND_MS, 30 * MINUTE_MS}, \
    {"stop_timeout", read_duration, BACKEND(stop_timeout_ms), stop, SECOND_MS, 30 * MINUTE_MS}
// clang-format on

static const config_key_t qemu_keys[] = {
    COMMON_BACKEND_KEYS,
    TIMEOUT_KEYS("120s", "30s"),
    {"qemu_path", read_program, BACKEND(program), "qemu-system-x86_64"},
    {"accel", read_choice, BACKEND(accel), "auto", CHOICES("auto", "kvm", "tcg")},
    {0},
};

static const config_key_t container_keys[] = {
    COMMON_BACKEND_KEYS,
    TIMEOUT_KEYS("60s", "30s"),
    {"runc_path", read_program, BACKEND(program), "runc"},
    {"max_processes", read_int, BACKEND(max_processes), "8192", 64, 4194304},
    {"trusted_images", read_digests, BACKEND(trusted_images), .max = 1000},
    {0},
};

static const config_key_t firecracker_keys[] = {
    GO_FOLDER_KEYS,
    COMMON_BACKEND_KEYS,
    TIMEOUT_KEYS("30s", "10s"),
    {"firecracker_path", read_program, BACKEND(program), "firecracker"},
    {"bridge_name", read_link_name, BACKEND(bridge_name), "shed-br0", .max = 15},
    {"bridge_cidr", read_gateway, BACKEND(bridge_cidr), "172.30.0.1/24"},
    {"tap_prefix", read_link_name, BACKEND(tap_prefix), "shed-tap", .max = 10}, // and "-1023"
    {"vsock_base_cid", read_int, BACKEND(vsock_base_cid), "100", VSOCK_FIRST_CID, UINT16_MAX},
    {"dns", read_resolver, BACKEND(dns)},
    {0},
};

static const config_key_t vz_keys[] = {
    GO_FOLDER_KEYS,
    {"socket_dir", read_path, BACKEND(socket_dir)}, // first, as the others ignore it
    COMMON_BACKEND_KEYS,
    TIMEOUT_KEYS("60s", "10s"),
    {"vfkit_path", read_program, BACKEND(program), "vfkit"},
    IGNORED("initrd_path"),
    IGNORED("tcp_proxy_port"),
    {0},
};

static const config_key_t terminal_keys[] = {
    {"term_mappings", read_term_mappings, TOP(config.term_mappings),
     "xterm-ghostty: xterm-256color", .max = 1000},
    IGNORED("fallback_term"),
    {0},
};

static const config_key_t extension_keys[] = {
    {"enabled", read_namespaces, TOP(config.extensions), .max = EXTENSIONS_MAX},
    {0},
};

static const config_key_t git_keys[] = {
    {"extra_known_hosts", read_known_hosts, TOP(config.known_hosts), .max = 1000},
    {0},
};

static const config_key_t auth_ssh_keys[] = {
    {"mode", read_choice, TOP(ssh_mode), CHOICES("off", "warn", "enforce")},
    {"authorized_keys", read_strings, TOP(config.auth.keys), .max = 10000, .valid = is_key_line,
     .advice = "the line of a .pub file; for a path, use authorized_keys_file"},
    {"authorized_keys_file", read_path, TOP(config.auth.keys_file)},
    {"github_users", read_strings, TOP(config.auth.github_users), .max = 200,
     .valid = is_github_user, .advice = "a user's name, without '@'"},
    {"github_url", read_text, TOP(config.auth.github_url), "https://github.com"},
    {"github_refresh", read_duration, TOP(config.auth.github_refresh_ms), "1h", SECOND_MS, YEAR_MS},
    {"max_auth_tries", read_int, TOP(config.auth.max_tries), "10", 1, 1000},
    {0},
};

static const config_key_t auth_keys[] = {
    {"mode", read_choice, TOP(auth_mode), CHOICES("open", "secure")},
    {"ssh", read_block, .keys = auth_ssh_keys},
    {"http", reject, .advice = "auth.mode decides whether the API needs a token"},
    {"token_ttl", read_duration, TOP(config.auth.token_ttl_ms), "24h", SECOND_MS, YEAR_MS},
    {0},
};

static const config_key_t top_keys[] = {
    {"version", .read = read_version},
    {"name", read_text, TOP(config.name), "shed-server"},
    {"log_level", read_log_level, TOP(config.log_level), "info"},
    {"state_dir", read_path, TOP(config.state_dir)},
    {"http_port", read_int, TOP(config.http_port), "8080", 1, UINT16_MAX},
    {"ssh_port", read_int, TOP(config.ssh_port), "2222", 1, UINT16_MAX},
    {"bind_address", read_address, TOP(bind_address), "127.0.0.1"},
    {"http_bind", read_address, TOP(config.http_address)},
    {"ssh_bind", read_address, TOP(config.ssh_address)},
    {"http_names", read_http_names, TOP(config.http_names), .max = 1000},
    {"http_read_timeout", read_duration, TOP(config.http_read_timeout_ms), "60s", SECOND_MS,
     2 * MINUTE_MS},
    {"allow_insecure_exposure", read_bool, TOP(allow_insecure_exposure)},
    {"default_backend", read_choice, TOP(config.default_backend), "detect",
     CHOICES("detect", "qemu", "container", "firecracker", "vz")},
    {"terminal", read_block, .keys = terminal_keys},
    {"extensions", read_block, .keys = extension_keys},
    {"env_file", read_env_file, TOP(config.env)},
    {"git", read_block, .keys = git_keys},
    {"mounts", read_mounts, TOP(config.mounts)},
    {"credentials", read_credentials, TOP(config.mounts)},
    {"mount_roots", read_mount_roots, TOP(config.mount_roots), .max = 1000},
    {"auth", read_block, .keys = auth_keys},
    {"https_port", read_int, TOP(config.https_port), "8443", 1, UINT16_MAX},
    {"tls_names", read_strings, TOP(config.tls.names), .max = 100, .valid = is_tls_name,
     .advice = "a host name or an IP address, with no port"},
    {"tls_cert_file", read_path, TOP(config.tls.cert_file)},
    {"tls_key_file", read_path, TOP(config.tls.key_file)},
    {"qemu", read_block, TOP(config.qemu), .keys = qemu_keys},
    {"container", read_block, TOP(config.container), .keys = container_keys},
    {"firecracker", read_block, TOP(config.firecracker), .keys = firecracker_keys},
    {"vz", read_block, TOP(config.vz), .keys = vz_keys},
    {"default_image", reject, .advice = "move it into the backend's block, such as qemu:"},
    {"public_exposure", reject, .advice = "use bind_address and auth.mode"},
    IGNORED("internal_http_port"),
    IGNORED("trusted_proxy"),
    {0},
};

// A block with a struct of its own is a backend's.
static bool is_backend(const config_key_t *key)
{
    return key->read == read_block && key->offset != 0;
}

static void apply_defaults(loader_t *self, const config_key_t *keys, char *base)
{
    for (const config_key_t *key = keys; key->name; key++) {
        char *field = base + key->offset;
        if (is_backend(key))
            ((backend_config_t *)field)->name = key->name;
        if (key->read == read_block)
            apply_defaults(self, key->keys, field);
        if (!key->fallback)
            continue;
        err_t err;
        autoyaml yaml_value_t *value =
            yaml_parse(key->name, key->fallback, strlen(key->fallback), &err);
        if (!value || !key->read(self, key, value, field, &err))
            abort();
    }
}

static void free_fields(const config_key_t *keys, char *base)
{
    static reader_t *const keep_strings[] = {read_text,      read_path,    read_program,
                                             read_image,     read_choice,  read_address,
                                             read_link_name, read_gateway, read_resolver};
    for (const config_key_t *key = keys; key->name; key++) {
        if (key->read == read_block)
            free_fields(key->keys, base + key->offset);
        if (key->read == read_aliases || key->read == read_digests || key->read == read_strings)
            strv_free((strv_t *)(base + key->offset));
        for (size_t i = 0; i < ARRAY_LEN(keep_strings); i++)
            if (key->read == keep_strings[i])
                free_at(base + key->offset);
    }
}

static bool is_loopback(const char *address)
{
    struct in_addr v4;
    struct in6_addr v6;
    if (inet_pton(AF_INET, address, &v4) == 1)
        return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
    return inet_pton(AF_INET6, address, &v6) == 1 &&
           (IN6_IS_ADDR_LOOPBACK(&v6) ||
            (IN6_IS_ADDR_V4MAPPED(&v6) && v6.s6_addr[12] == IN_LOOPBACKNET));
}

static const char exposure[] =
    "the server checks no one, so whoever can reach this address can use every shed";

static void settle_listener(loader_t *self, const yaml_value_t *older_key, char **address)
{
    if (!*address)
        str_set(address, self->bind_address);
    else if (!is_loopback(*address) && !self->config.auth.secure)
        warn(self, older_key, "%s", exposure);
}

static bool settle_listeners(loader_t *self, const yaml_value_t *root, err_t *err)
{
    server_config_t *config = &self->config;
    if (!is_loopback(self->bind_address) && !self->allow_insecure_exposure && !config->auth.secure)
        return yaml_fail(yaml_get(root, "bind_address"), err,
                         "%s; use secure mode, or if you trust that network, add "
                         "'allow_insecure_exposure: true'",
                         exposure);
    settle_listener(self, yaml_get(root, "http_bind"), &config->http_address);
    settle_listener(self, yaml_get(root, "ssh_bind"), &config->ssh_address);
    if (config->api_port != config->ssh_port ||
        !str_equal(config->http_address, config->ssh_address))
        return true;
    const yaml_value_t *ssh_port = yaml_get(root, "ssh_port");
    const char *api_key = server_config_api_key(config);
    return yaml_fail(yaml_is_set(ssh_port) ? ssh_port : yaml_get(root, api_key), err,
                     "%s and ssh_port must differ", api_key);
}

// Whoever can change the answer can add a key, so plain HTTP must not leave this machine.
static bool settle_github_url(char *url, const yaml_value_t *value, err_t *err)
{
    url[strlen(url) - str_ends(url, "/")] = '\0';
    autofree char *host = NULL;
    int port;
    if (client_url_split(url, &host, &port) && (str_starts(url, "https:") || is_loopback(host)))
        return true;
    return yaml_fail(value, err, "must be like https://HOST, or http:// with a loopback address");
}

static bool settle_auth(loader_t *self, const yaml_value_t *root, err_t *err)
{
    auth_config_t *auth = &self->config.auth;
    const yaml_value_t *block = yaml_get(root, "auth"), *ssh = yaml_get(block, "ssh");
    auth->secure = str_equal(self->auth_mode, "secure");
    auth->checks_keys = auth->secure || str_equal(self->ssh_mode, "warn");
    self->config.api_port = auth->secure ? self->config.https_port : self->config.http_port;
    if (self->ssh_mode && str_equal(self->ssh_mode, "enforce") != auth->secure)
        return yaml_fail(yaml_get(ssh, "mode"), err, "%s",
                         auth->secure ? "secure mode always enforces keys; remove this line"
                                      : "would leave the API open; set auth.mode to secure");
    bool has_keys = auth->keys.count || auth->keys_file || auth->github_users.count;
    if (auth->secure && !has_keys)
        return yaml_fail(yaml_get(block, "mode"), err,
                         "nobody could log in; set authorized_keys, authorized_keys_file or "
                         "github_users under auth.ssh");
    if (has_keys && !auth->checks_keys)
        warn(self, ssh, "these keys are not checked, as auth.mode is not secure");
    for (const char *const *name =
             STRINGS("https_port", "tls_names", "tls_cert_file", "tls_key_file");
         *name && !auth->secure; name++)
        if (yaml_is_set(yaml_get(root, *name)))
            warn(self, yaml_get(root, *name), "has no effect, as auth.mode is not secure");
    return settle_github_url(auth->github_url, yaml_get(ssh, "github_url"), err);
}

static char *default_state_dir(err_t *err)
{
    const char *xdg = getenv("XDG_STATE_HOME");
    if (geteuid() == 0)
        return xstrdup("/var/lib/shed");
    return xdg && xdg[0] == '/' ? path_join(xdg, "shed") : in_home(".local/state/shed", err);
}

static bool settle_folders(server_config_t *config, err_t *err)
{
    const char *cache = getenv("SHED_CACHE_DIR");
    if (str_empty(cache))
        cache = "~/.cache/shed";
    config->cache_dir = str_starts(cache, "~/") ? in_home(cache + 2, err) : path_absolute(cache);
    bool chosen = config->state_dir;
    if (!chosen)
        config->state_dir = default_state_dir(err);
    if (!config->cache_dir || !config->state_dir)
        return false;
    autofree char *home = in_home("", &(err_t){0});
    places_settle(config, chosen, home);
    if (!config->tls.cert_file)
        config->tls.cert_file = path_join(config->key_dir, "tls_cert.pem");
    if (!config->tls.key_file)
        config->tls.key_file = path_join(config->key_dir, "tls_key.pem");
    return true;
}

static char *find_file(void)
{
    err_t no_home;
    autofree char *own = in_home(".config/shed/server.yaml", &no_home);
    const char *const places[] = {"server.yaml", own, "/etc/shed/server.yaml"};
    for (size_t i = 0; i < ARRAY_LEN(places); i++)
        if (places[i] && path_exists(places[i]))
            return path_absolute(places[i]);
    return NULL;
}

static bool load(loader_t *self, err_t *err)
{
    apply_defaults(self, top_keys, (char *)self);
    const char *path = self->config.path;
    autoyaml yaml_value_t *root = path ? yaml_load(path, err) : NULL;
    if (path && !root)
        return false;
    // First, because a later version's other keys may mean anything.
    const yaml_value_t *version = yaml_get(root, "version");
    if (version && !read_version(self, NULL, version, NULL, err))
        return false;
    if (root && !read_block(self, &(config_key_t){.keys = top_keys}, root, self, err))
        return false;
    return settle_auth(self, root, err) && settle_listeners(self, root, err) &&
           settle_folders(&self->config, err);
}

server_config_t *server_config_load(const char *path, err_t *err)
{
    loader_t *self = xcalloc(1, sizeof *self);
    server_config_t *config = &self->config;
    autofree char *expanded = path ? path_expand(path) : NULL;
    config->path = path ? path_absolute(expanded) : find_file();
    if (!load(self, err))
        server_config_destroy(&config);
    return config;
}

void server_config_destroy(server_config_t **config)
{
    if (!*config)
        return;
    free_fields(top_keys, (char *)*config);
    free((*config)->path);
    free((*config)->cache_dir);
    places_free(*config);
    strv_free(&(*config)->term_mappings);
    strv_free(&(*config)->extensions);
    strv_free(&(*config)->env);
    strv_free(&(*config)->known_hosts);
    mounts_free(&(*config)->mounts);
    strv_free(&(*config)->mount_roots);
    strv_free(&(*config)->http_names);
    strv_free(&(*config)->warnings);
    free_at(config);
}

const char *server_config_api_key(const server_config_t *config)
{
    return config->auth.secure ? "https_port" : "http_port";
}

const backend_config_t *server_config_backend(const server_config_t *config, const char *name)
{
    const config_key_t *key = find_key(top_keys, name);
    return key && is_backend(key) ? (const void *)((const char *)config + key->offset) : NULL;
}

const backend_config_t *server_config_backend_at(const server_config_t *config, size_t index)
{
    for (const config_key_t *key = top_keys; key->name; key++)
        if (is_backend(key) && index-- == 0)
            return server_config_backend(config, key->name);
    return NULL;
}

const backend_config_t *server_config_default_backend(const server_config_t *config)
{
    const backend_config_t *named = server_config_backend(config, config->default_backend);
    const char *detected = config->detected_backend ? config->detected_backend : "qemu";
    return named ? named : server_config_backend(config, detected);
}

const char *backend_config_image(const backend_config_t *block, const char *name)
{
    for (size_t i = 0; i < block->image_aliases.count; i += 2)
        if (str_equal(block->image_aliases.items[i], name))
            return block->image_aliases.items[i + 1];
    return name;
}

const char *server_config_image(const server_config_t *config, const char *name)
{
    const backend_config_t *block = server_config_default_backend(config);
    const char *image = name;
    for (size_t i = 0; block && image == name; block = server_config_backend_at(config, i++))
        image = backend_config_image(block, name);
    return image;
}
