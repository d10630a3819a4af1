// Every key of server.yaml.
#include "proto/server_config_keys.h"

#include <string.h>

#include "base/clock.h"
#include "proto/bus.h"
#include "proto/client_config.h"
#include "proto/oci.h"

#define YEAR_MS (MINUTE_MS * 60 * 24 * 365)

enum {
    MTU_MIN = 1280
};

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

static bool is_digest(const char *text)
{
    return oci_digest_parse(text, &(sha256_t){""});
}

static bool is_http_name(const char *text)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.";
    const char *domain = text + (str_starts(text, "*.") ? 2 : 0);
    return *domain && *domain != '.' && !domain[strspn(domain, allowed)] &&
           strlen(text) <= CONFIG_TEXT_MAX;
}

#define TOP(field) .offset = offsetof(loader_t, field)
#define BACKEND(field) .offset = offsetof(backend_config_t, field)
#define CHOICES(...) .choices = STRINGS(__VA_ARGS__)
// clang-format off
#define IGNORED(key_name) {key_name, .read = read_ignored}

// What the block of every backend takes.
#define COMMON_BACKEND_KEYS                                                                        \
    {"default_image", read_image, BACKEND(default_image), "base"},                                 \
    {"default_cpus", read_int, BACKEND(default_cpus), "2", 1, 32},                                 \
    {"default_memory_mb", read_int, BACKEND(default_memory_mb), "4096", 128, 262144},              \
    {"upper_size_default", read_size, BACKEND(upper_size_bytes), "5G", GIB, 100 * GIB},            \
    {"guest_mtu", read_mtu, BACKEND(guest_mtu), "0", MTU_MIN, 1500},                               \
    {"base_rootfs", read_rejected, .advice = "use default_image"},                                        \
    {"images", read_rejected, .advice = "use default_image and image_aliases"},                           \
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
    {"stop_timeout", read_duration, BACKEND(stop_timeout_ms), stop, SECOND_MS, 30 * MINUTE_MS},   \
    {"silence_timeout", read_duration, BACKEND(silence_timeout_ms), "60s", SECOND_MS,              \
     30 * MINUTE_MS}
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
    {"trusted_images", read_strings, BACKEND(trusted_images), .max = 1000, .valid = is_digest,
     .advice = "'sha256:' and all 64 digits"},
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
    {"extra_known_hosts", read_strings, TOP(config.known_hosts), .max = 1000,
     .valid = is_known_host, .advice = "one line, 'HOST TYPE KEY', as ssh-keyscan prints it"},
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
    {"http", read_rejected, .advice = "auth.mode decides whether the API needs a token"},
    {"token_ttl", read_duration, TOP(config.auth.token_ttl_ms), "24h", SECOND_MS, YEAR_MS},
    {0},
};

const config_key_t config_top_keys[] = {
    {"version", .read = read_version},
    {"name", read_text, TOP(config.name), "shed-server"},
    {"log_level", read_log_level, TOP(config.log_level), "info"},
    {"state_dir", read_path, TOP(config.state_dir)},
    {"http_port", read_int, TOP(config.http_port), "8080", 1, UINT16_MAX},
    {"ssh_port", read_int, TOP(config.ssh_port), "2222", 1, UINT16_MAX},
    {"bind_address", read_address, TOP(bind_address), "127.0.0.1"},
    {"http_bind", read_address, TOP(config.http_address)},
    {"ssh_bind", read_address, TOP(config.ssh_address)},
    {"http_names", read_strings, TOP(config.http_names), .max = 1000, .valid = is_http_name,
     .advice = "a name such as shed.example.com or '*.example.com', with no scheme or port; an "
               "address needs no entry"},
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
    {"default_image", read_rejected, .advice = "move it into the backend's block, such as qemu:"},
    {"public_exposure", read_rejected, .advice = "use bind_address and auth.mode"},
    IGNORED("internal_http_port"),
    IGNORED("trusted_proxy"),
    {0},
};
