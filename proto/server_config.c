// Loads server.yaml: finds the file, applies the defaults, and settles the rules that span keys.
#include "proto/server_config.h"

#include <arpa/inet.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "proto/client_config.h"
#include "proto/places.h"
#include "proto/server_config_keys.h"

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
        if (key->read == read_aliases || key->read == read_strings)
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
        config_warn(self, older_key, "%s", exposure);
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
        config_warn(self, ssh, "these keys are not checked, as auth.mode is not secure");
    for (const char *const *name =
             STRINGS("https_port", "tls_names", "tls_cert_file", "tls_key_file");
         *name && !auth->secure; name++)
        if (yaml_is_set(yaml_get(root, *name)))
            config_warn(self, yaml_get(root, *name), "has no effect, as auth.mode is not secure");
    return settle_github_url(auth->github_url, yaml_get(ssh, "github_url"), err);
}

static char *default_state_dir(err_t *err)
{
    const char *xdg = getenv("XDG_STATE_HOME");
    if (geteuid() == 0)
        return xstrdup("/var/lib/shed");
    return xdg && xdg[0] == '/' ? path_join(xdg, "shed") : config_in_home(".local/state/shed", err);
}

static bool settle_folders(server_config_t *config, err_t *err)
{
    const char *cache = getenv("SHED_CACHE_DIR");
    if (str_empty(cache))
        cache = "~/.cache/shed";
    config->cache_dir =
        str_starts(cache, "~/") ? config_in_home(cache + 2, err) : path_absolute(cache);
    bool chosen = config->state_dir;
    if (!chosen)
        config->state_dir = default_state_dir(err);
    if (!config->cache_dir || !config->state_dir)
        return false;
    autofree char *home = config_in_home("", &(err_t){0});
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
    autofree char *own = config_in_home(".config/shed/server.yaml", &no_home);
    const char *const places[] = {"server.yaml", own, "/etc/shed/server.yaml"};
    for (size_t i = 0; i < ARRAY_LEN(places); i++)
        if (places[i] && path_exists(places[i]))
            return path_absolute(places[i]);
    return NULL;
}

static bool load(loader_t *self, err_t *err)
{
    apply_defaults(self, config_top_keys, (char *)self);
    const char *path = self->config.path;
    autoyaml yaml_value_t *root = path ? yaml_load(path, err) : NULL;
    if (path && !root)
        return false;
    // First, because a later version's other keys may mean anything.
    const yaml_value_t *version = yaml_get(root, "version");
    if (version && !read_version(self, NULL, version, NULL, err))
        return false;
    if (root && !read_block(self, &(config_key_t){.keys = config_top_keys}, root, self, err))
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
    free_fields(config_top_keys, (char *)*config);
    free((*config)->path);
    free((*config)->cache_dir);
    places_free(*config);
    strv_free(&(*config)->term_mappings);
    strv_free(&(*config)->extensions);
    strv_free(&(*config)->env);
    mounts_free(&(*config)->mounts);
    strv_free(&(*config)->mount_roots);
    strv_free(&(*config)->warnings);
    free_at(config);
}

const char *server_config_api_key(const server_config_t *config)
{
    return config->auth.secure ? "https_port" : "http_port";
}

const backend_config_t *server_config_backend(const server_config_t *config, const char *name)
{
    const config_key_t *key = config_find_key(config_top_keys, name);
    return key && is_backend(key) ? (const void *)((const char *)config + key->offset) : NULL;
}

const backend_config_t *server_config_backend_at(const server_config_t *config, size_t index)
{
    for (const config_key_t *key = config_top_keys; key->name; key++)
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
