// Reads config.yaml, and changes it in memory.
#include "proto/client_config.h"

#include <arpa/inet.h>
#include <assert.h>
#include <ctype.h>
#include <errno.h>
#include <limits.h>
#include <string.h>

#include "base/clock.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/token.h"

enum {
    HOST_LENGTH_MAX = 253,
    CREATE_TIMEOUT_MS = 10 * MINUTE_MS,
};

bool client_host_valid(const char *host)
{
    struct in6_addr address;
    if (strchr(host, ':'))
        return inet_pton(AF_INET6, host, &address) == 1;
    for (const char *at = host; *at; at++) {
        if (!isalnum((unsigned char)*at) && !strchr("._-", *at))
            return false;
    }
    return isalnum((unsigned char)host[0]) && strlen(host) <= HOST_LENGTH_MAX;
}

bool client_url_split(const char *url, char **host, int *port)
{
    bool tls = str_starts(url, "https://");
    *host = NULL;
    if (!tls && !str_starts(url, "http://"))
        return false;
    const char *start = strchr(url, '/') + 2;
    autofree char *authority = xstrndup(start, strcspn(start, "/"));
    char *colon = str_ends(authority, "]") ? NULL : strrchr(authority, ':');
    int64_t number = tls ? 443 : 80;
    if (colon)
        *colon = '\0';
    bool bracketed = authority[0] == '[' && str_ends(authority, "]");
    *host = xstrndup(authority + bracketed, strlen(authority) - (bracketed ? 2 : 0));
    bool valid = client_host_valid(*host) && bracketed == (strchr(*host, ':') != NULL) &&
                 (!colon || text_to_int(colon + 1, 1, UINT16_MAX, &number));
    *port = (int)number;
    return valid;
}

bool client_server_is_secure(const client_server_t *server)
{
    return (server->api_url && !str_starts(server->api_url, "http://")) ||
           server->tls_cert_fingerprint || server->control_token;
}

char *client_server_url(const client_server_t *server)
{
    if (server->api_url)
        return xstrndup(server->api_url, strlen(server->api_url) - str_ends(server->api_url, "/"));
    autofree char *endpoint = sock_endpoint(server->host, server->http_port);
    return xasprintf("http://%s", endpoint);
}

int client_server_api_port(const client_server_t *server)
{
    autofree char *host = NULL;
    int port;
    return server->api_url && client_url_split(server->api_url, &host, &port) ? port
                                                                              : server->http_port;
}

const client_server_t *client_config_server(const client_config_t *config, const char *name)
{
    for (size_t i = 0; i < config->server_count; i++) {
        if (str_equal(config->servers[i].name, name))
            return &config->servers[i];
    }
    return NULL;
}

const client_server_t *client_config_default(const client_config_t *config)
{
    if (!config->default_server && config->server_count == 1)
        return &config->servers[0];
    return client_config_server(config, config->default_server);
}

const client_shed_t *client_config_shed(const client_config_t *config, const char *name)
{
    for (size_t i = 0; i < config->shed_count; i++) {
        if (str_equal(config->sheds[i].name, name))
            return &config->sheds[i];
    }
    return NULL;
}

static client_server_t *insert_server(client_config_t *config, const char *name)
{
    config->servers = xrealloc(config->servers, config->server_count + 1, sizeof *config->servers);
    size_t at = config->server_count++;
    for (; at > 0 && strcmp(config->servers[at - 1].name, name) > 0; at--)
        config->servers[at] = config->servers[at - 1];
    config->servers[at] = (client_server_t){.name = xstrdup(name), .config_path = config->path};
    return &config->servers[at];
}

static client_shed_t *append_shed(client_config_t *config, const char *name)
{
    config->sheds = xrealloc(config->sheds, config->shed_count + 1, sizeof *config->sheds);
    config->sheds[config->shed_count] = (client_shed_t){.name = xstrdup(name)};
    return &config->sheds[config->shed_count++];
}

static void drop_server(client_config_t *config, size_t index)
{
    client_server_t *server = &config->servers[index];
    free(server->name);
    free(server->host);
    free(server->api_url);
    free(server->tls_cert_fingerprint);
    free(server->control_token);
    memmove(server, server + 1, (--config->server_count - index) * sizeof *server);
}

static void drop_shed(client_config_t *config, size_t index)
{
    client_shed_t *shed = &config->sheds[index];
    free(shed->name);
    free(shed->server);
    free(shed->status);
    memmove(shed, shed + 1, (--config->shed_count - index) * sizeof *shed);
}

void client_config_add_server(client_config_t *config, const char *name, const char *host,
                              int http_port, int ssh_port)
{
    assert(!client_config_server(config, name) && client_host_valid(host));
    // An only server is the default without being named, and stays so when it gets company.
    const client_server_t *usual = client_config_default(config);
    if (usual || config->server_count == 0)
        str_set(&config->default_server, usual ? usual->name : name);
    client_server_t *server = insert_server(config, name);
    server->host = xstrdup(host);
    server->http_port = http_port;
    server->ssh_port = ssh_port;
}

void client_config_update_server(client_config_t *config, const char *name,
                                 const client_server_t *server)
{
    client_server_t *entry = &config->servers[client_config_server(config, name) - config->servers];
    client_server_t before = *entry;
    entry->http_port = server->http_port;
    entry->ssh_port = server->ssh_port;
    entry->api_url = xstrdup(server->api_url);
    entry->tls_cert_fingerprint = xstrdup(server->tls_cert_fingerprint);
    entry->control_token = xstrdup(server->control_token);
    entry->token_expires_us = server->token_expires_us;
    entry->changed = true;
    // Last, since `server` may have borrowed them.
    free(before.api_url);
    free(before.tls_cert_fingerprint);
    free(before.control_token);
}

void client_config_remove_server(client_config_t *config, const char *name)
{
    const client_server_t *server = client_config_server(config, name);
    if (!server)
        return;
    for (size_t i = config->shed_count; i-- > 0;) {
        if (str_equal(config->sheds[i].server, name))
            drop_shed(config, i);
    }
    if (str_equal(config->default_server, name))
        free_at(&config->default_server);
    drop_server(config, (size_t)(server - config->servers));
    if (config->server_count == 1)
        str_set(&config->default_server, config->servers[0].name);
}

void client_config_put_shed(client_config_t *config, const char *name, const char *server,
                            const char *status)
{
    const client_shed_t *known = client_config_shed(config, name);
    client_shed_t *shed = known ? &config->sheds[known - config->sheds] : append_shed(config, name);
    str_set(&shed->server, server);
    str_set(&shed->status, status);
    shed->changed = true;
}

void client_config_remove_shed(client_config_t *config, const char *name)
{
    const client_shed_t *shed = client_config_shed(config, name);
    if (shed)
        drop_shed(config, (size_t)(shed - config->sheds));
}

// The Go shed writes "" for a string that it does not have.
static bool read_string(const yaml_value_t *map, const char *key, char **out, err_t *err)
{
    bool read = yaml_as_string(yaml_get(map, key), out, err);
    if (str_empty(*out))
        free_at(out);
    return read;
}

// Likewise it writes 0 for a port.
static bool read_port(const yaml_value_t *map, const char *key, int usual, int *out, err_t *err)
{
    bool read = yaml_as_int(yaml_get(map, key), 0, UINT16_MAX, out, err);
    *out = *out ? *out : usual;
    return read;
}

// A token or an expiry that is damaged is as good as none, since a new one can be had.
static bool read_secure(client_server_t *server, const yaml_value_t *entry, err_t *err)
{
    const yaml_value_t *expiry = yaml_get(entry, "control_token_expires_at");
    if (!expiry || !expiry->text || !timestamp_parse(expiry->text, &server->token_expires_us) ||
        server->token_expires_us < 0)
        server->token_expires_us = 0;
    if (!token_valid(server->control_token))
        free_at(&server->control_token);
    cert_pin_t pin;
    if (!server->tls_cert_fingerprint)
        return true;
    if (!cert_pin_parse(text_trim(server->tls_cert_fingerprint), &pin))
        return yaml_fail(yaml_get(entry, "tls_cert_fingerprint"), err,
                         "must be 'sha256:' and 64 hex digits");
    str_set(&server->tls_cert_fingerprint, pin.text);
    return true;
}

static bool read_server(client_server_t *server, const yaml_value_t *entry, err_t *err)
{
    server->source = entry;
    if (!yaml_as_map(entry, err) || !read_string(entry, "host", &server->host, err) ||
        !read_port(entry, "http_port", CLIENT_HTTP_PORT, &server->http_port, err) ||
        !read_port(entry, "ssh_port", CLIENT_SSH_PORT, &server->ssh_port, err) ||
        !read_string(entry, "api_url", &server->api_url, err) ||
        !read_string(entry, "tls_cert_fingerprint", &server->tls_cert_fingerprint, err) ||
        !read_string(entry, "control_token", &server->control_token, err))
        return false;
    if (!server->host)
        return yaml_fail(entry, err, "needs a 'host'");
    if (str_starts(server->host, "[") && str_ends(server->host, "]")) {
        autofree char *bracketed = server->host;
        server->host = xstrndup(bracketed + 1, strlen(bracketed) - 2);
    }
    if (!client_host_valid(server->host))
        return yaml_fail(yaml_get(entry, "host"), err,
                         "must be a host name or an IP address, with no port");
    if (server->api_url && !str_starts(server->api_url, "http://") &&
        !str_starts(server->api_url, "https://"))
        return yaml_fail(yaml_get(entry, "api_url"), err, "must begin with http:// or https://");
    return read_secure(server, entry, err);
}

static bool read_shed(client_shed_t *shed, const yaml_value_t *entry, err_t *err)
{
    shed->source = entry;
    return yaml_as_map(entry, err) && read_string(entry, "server", &shed->server, err) &&
           read_string(entry, "status", &shed->status, err);
}

static bool read_version(const yaml_value_t *value, err_t *err)
{
    int version = 1;
    if (!yaml_as_int(value, 1, INT_MAX, &version, err))
        return false;
    return version <= CLIENT_CONFIG_VERSION ||
           yaml_fail(value, err, "the file has format %d and this shed reads only %d; upgrade shed",
                     version, CLIENT_CONFIG_VERSION);
}

static bool read_config(client_config_t *config, err_t *err)
{
    const yaml_value_t *root = config->source;
    const yaml_value_t *servers = yaml_get(root, "servers"), *sheds = yaml_get(root, "sheds");
    if (!yaml_as_map(root, err) || !read_version(yaml_get(root, "version"), err) ||
        !read_string(root, "default_server", &config->default_server, err) ||
        !yaml_as_duration(yaml_get(root, "create_timeout"), 0, CLIENT_TIMEOUT_MAX_MS,
                          &config->create_timeout_ms, err) ||
        !yaml_as_map(servers, err) || !yaml_as_map(sheds, err))
        return false;
    if (config->create_timeout_ms == 0)
        config->create_timeout_ms = CREATE_TIMEOUT_MS;
    for (size_t i = 0; servers && i < servers->count; i++) {
        if (!read_server(insert_server(config, servers->items[i]->key), servers->items[i], err))
            return false;
    }
    for (size_t i = 0; sheds && i < sheds->count; i++) {
        if (!read_shed(append_shed(config, sheds->items[i]->key), sheds->items[i], err))
            return false;
    }
    return true;
}

client_config_t *client_config_load(const char *path, err_t *err)
{
    client_config_t *config = xcalloc(1, sizeof *config);
    config->lock = -1;
    config->path = xstrdup(path);
    config->source = yaml_load(path, err);
    if ((!config->source && errno != ENOENT) || !read_config(config, err))
        client_config_destroy(&config);
    return config;
}

void client_config_destroy(client_config_t **slot)
{
    client_config_t *config = *slot;
    if (!config)
        return;
    while (config->server_count > 0)
        drop_server(config, config->server_count - 1);
    while (config->shed_count > 0)
        drop_shed(config, config->shed_count - 1);
    free(config->servers);
    free(config->sheds);
    free(config->default_server);
    free(config->path);
    yaml_destroy(&config->source);
    fd_close(&config->lock);
    free_at(slot);
}
