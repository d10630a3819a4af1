// The CLI's config.yaml: the servers that it knows, and where each shed was last seen.
//
// A rewrite keeps every key that it does not change, known or not. Comments are lost.
#pragma once

#include "base/yaml.h"

#define CLIENT_CONFIG_PATH "~/.shed/config.yaml"

enum {
    CLIENT_CONFIG_VERSION = 1,
    CLIENT_HTTP_PORT = 8080,
    CLIENT_HTTPS_PORT = 8443,
    CLIENT_SSH_PORT = 2222,
    CLIENT_TIMEOUT_MAX_MS = 24 * 60 * 60 * 1000,
};

typedef struct {
    char *name;
    char *host; // has passed client_host_valid()
    int http_port, ssh_port;
    char *api_url, *tls_cert_fingerprint, *control_token; // NULL in open mode
    int64_t token_expires_us;                             // 0 if it is not known
    const char *config_path;                              // where to keep a new token
    bool changed;
    const yaml_value_t *source; // NULL until it has been saved
} client_server_t;

typedef struct {
    char *name, *server, *status;
    bool changed;
    const yaml_value_t *source;
} client_shed_t;

typedef struct {
    char *path;
    char *default_server;
    int64_t create_timeout_ms;
    client_server_t *servers; // sorted by name
    size_t server_count;
    client_shed_t *sheds;
    size_t shed_count;
    yaml_value_t *source;
    int lock;
} client_config_t;

#define autoconfig __attribute__((cleanup(client_config_destroy)))

// A missing file is an empty config.
client_config_t *client_config_load(const char *path, err_t *err);
// Loads the file under a lock that lasts until the config is destroyed. Only such a config can be
// saved, so no change is lost and no unreadable file is replaced.
client_config_t *client_config_edit(const char *path, err_t *err);
bool client_config_save(const client_config_t *config, err_t *err);
void client_config_destroy(client_config_t **config);

// These return NULL if there is none. A change to the config invalidates what they returned.
const client_server_t *client_config_server(const client_config_t *config, const char *name);
// The server that default_server names, or else the only one.
const client_server_t *client_config_default(const client_config_t *config);
const client_shed_t *client_config_shed(const client_config_t *config, const char *name);

// The name must be free. The first server becomes the default.
void client_config_add_server(client_config_t *config, const char *name, const char *host,
                              int http_port, int ssh_port);
// Gives the entry called `name`, which must exist, the ports, URL, pin and token of `server`.
void client_config_update_server(client_config_t *config, const char *name,
                                 const client_server_t *server);
// Forgets its sheds too. If one server is left, it becomes the default.
void client_config_remove_server(client_config_t *config, const char *name);
void client_config_put_shed(client_config_t *config, const char *name, const char *server,
                            const char *status);
void client_config_remove_shed(client_config_t *config, const char *name);

// Whether the entry asks for TLS or a token.
bool client_server_is_secure(const client_server_t *server);
// The API's address, without a final slash. The caller frees it.
char *client_server_url(const client_server_t *server);
int client_server_api_port(const client_server_t *server);
// Reads "http[s]://HOST[:PORT][/PATH]". The caller frees `*host`, whatever the result.
bool client_url_split(const char *url, char **host, int *port);
// A host name or a bare IP address, and so harmless in a URL, in known_hosts and as an argument.
bool client_host_valid(const char *host);

// Takes the lock for rewriting one of the CLI's files, making its folder if need be. `*target` is
// the file to replace: `path` with its symlinks followed. Returns a descriptor to close, or -1.
int client_file_lock(const char *path, char **target, err_t *err);
