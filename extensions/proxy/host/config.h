// The settings of shed-ext-proxy-host.
#pragma once

#include "proto/client_config.h"

#define PROXY_CONFIG_PATH "~/.config/shed-ext-proxy/config.yaml"

typedef struct {
    char *shed_server; // a name or a URL; NULL is the CLI's default
    char *address;     // as sock_listen_tcp() takes it; NULL is both loopback addresses
    int port;
    char *prox_socket; // empty for none
    strv_t domains;    // if there are any, routes must lie below one
    strv_t trusted_origins;
    bool localhost_names;
    int64_t response_timeout_ms, unhealthy_after_ms, remove_after_ms;
} proxy_config_t;

#define autoproxyconfig __attribute__((cleanup(proxy_config_free)))

// Fills a zeroed `config`. A NULL `path` is the usual file, which may be missing. `listen`, unless
// it is NULL, overrides the file.
bool proxy_config_load(proxy_config_t *config, const char *path, const char *listen, err_t *err);
void proxy_config_free(proxy_config_t *config);

// The server to use: an entry of `known`, or else `spare`, whose strings the caller frees.
const client_server_t *proxy_config_server(const proxy_config_t *config,
                                           const client_config_t *known, client_server_t *spare,
                                           err_t *err);
