#include "extensions/proxy/host/config.h"

#include <errno.h>
#include <http_parser.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/text.h"
#include "extensions/proxy/host/hostname.h"
#include "extensions/sdk/shed.h"

#define DAY_MS (24 * 60 * MINUTE_MS)
#define LISTEN_FORMS "must be like 9080, 127.0.0.1:9080, [::1]:9080, or :9080 for every address"

static bool parse_listen(proxy_config_t *self, const char *text)
{
    const char *colon = strrchr(text, ':');
    int64_t port;
    if (!text_to_int(colon ? colon + 1 : text, 1, UINT16_MAX, &port))
        return false;
    self->port = (int)port;
    free_at(&self->address);
    if (!colon || str_starts(text, "localhost:"))
        return true;
    size_t length = (size_t)(colon - text), brackets = text[0] == '[' && colon[-1] == ']';
    self->address = length ? xstrndup(text + brackets, length - 2 * brackets) : xstrdup("*");
    return brackets || !strchr(self->address, ':');
}

static bool read_domains(const yaml_value_t *list, strv_t *domains, err_t *err)
{
    if (!yaml_as_strings(list, domains, err))
        return false;
    for (size_t i = 0; i < domains->count; i++) {
        hostname_fold(domains->items[i]);
        if (!hostname_valid(domains->items[i]))
            return yaml_fail(list->items[i], err, "must be a domain, such as dev.example.com");
    }
    return true;
}

static bool read_origins(const yaml_value_t *list, strv_t *origins, err_t *err)
{
    if (!yaml_as_strings(list, origins, err))
        return false;
    for (size_t i = 0; i < origins->count; i++) {
        hostname_fold(origins->items[i]);
        const char *mark = strstr(origins->items[i], "://");
        if (!mark || strpbrk(mark + strlen("://"), "/*"))
            return yaml_fail(list->items[i], err, "must be like http://localhost:5173");
    }
    return true;
}

static bool read_span(const yaml_value_t *root, const char *key, int64_t *ms, err_t *err)
{
    return yaml_as_duration(yaml_get(root, key), 100, DAY_MS, ms, err);
}

static bool read_file(proxy_config_t *self, const yaml_value_t *root, err_t *err)
{
    autofree char *listen = NULL;
    if (!yaml_as_map(root, err) || !yaml_as_string(yaml_get(root, "listen"), &listen, err))
        return false;
    if (listen && !parse_listen(self, listen))
        return yaml_fail(yaml_get(root, "listen"), err, LISTEN_FORMS);
    autostrv strv_t warnings = {0};
    yaml_warn_unknown(root,
                      STRINGS("shed_server", "listen", "prox_socket", "domains", "trusted_origins",
                              "localhost_names", "response_timeout", "unhealthy_after",
                              "remove_after"),
                      &warnings);
    for (size_t i = 0; i < warnings.count; i++)
        log_warn("%s", warnings.items[i]);
    return yaml_as_string(yaml_get(root, "shed_server"), &self->shed_server, err) &&
           yaml_as_string(yaml_get(root, "prox_socket"), &self->prox_socket, err) &&
           read_domains(yaml_get(root, "domains"), &self->domains, err) &&
           read_origins(yaml_get(root, "trusted_origins"), &self->trusted_origins, err) &&
           yaml_as_bool(yaml_get(root, "localhost_names"), &self->localhost_names, err) &&
           read_span(root, "response_timeout", &self->response_timeout_ms, err) &&
           read_span(root, "unhealthy_after", &self->unhealthy_after_ms, err) &&
           read_span(root, "remove_after", &self->remove_after_ms, err);
}

bool proxy_config_load(proxy_config_t *self, const char *path, const char *listen, err_t *err)
{
    *self = (proxy_config_t){.port = 9080,
                             .prox_socket = xstrdup("~/.prox/proxy.sock"),
                             .localhost_names = true,
                             .response_timeout_ms = 5 * MINUTE_MS,
                             .unhealthy_after_ms = 90 * SECOND_MS,
                             .remove_after_ms = 5 * MINUTE_MS};
    autofree char *file = path_expand(path ? path : PROXY_CONFIG_PATH);
    autoyaml yaml_value_t *root = yaml_load(file, err);
    if (root ? !read_file(self, root, err) : path || errno != ENOENT)
        return false;
    autofree char *socket = path_expand(self->prox_socket);
    str_set(&self->prox_socket, socket);
    return !listen || parse_listen(self, listen) || err_set(err, "--listen " LISTEN_FORMS);
}

void proxy_config_free(proxy_config_t *self)
{
    free(self->shed_server);
    free(self->address);
    free(self->prox_socket);
    strv_free(&self->domains);
    strv_free(&self->trusted_origins);
}

static bool describe_open_server(const char *url, client_server_t *server)
{
    struct http_parser_url parts = {0};
    if (!str_starts(url, "http://") || http_parser_parse_url(url, strlen(url), 0, &parts) != 0 ||
        parts.field_set & ~(1 << UF_SCHEMA | 1 << UF_HOST | 1 << UF_PORT))
        return false;
    server->host = xstrndup(url + parts.field_data[UF_HOST].off, parts.field_data[UF_HOST].len);
    server->name = xstrdup(server->host);
    server->http_port = parts.port ? parts.port : 80;
    return client_host_valid(server->host);
}

const client_server_t *proxy_config_server(const proxy_config_t *self, const client_config_t *known,
                                           client_server_t *spare, err_t *err)
{
    const char *given = self->shed_server;
    const client_server_t *server =
        given ? client_config_server(known, given) : client_config_default(known);
    if (server)
        return server;
    if (!given && known->default_server) {
        yaml_fail(yaml_get(known->source, "default_server"), err,
                  "names no server; run `shed server set-default SERVER`, or give --server");
        return NULL;
    }
    autofree char *url = given ? xstrndup(given, strlen(given) - str_ends(given, "/"))
                               : xstrdup(SHED_DEFAULT_SERVER_URL);
    for (size_t i = 0; i < known->server_count; i++) {
        autofree char *its = client_server_url(&known->servers[i]);
        if (str_equal(its, url))
            return &known->servers[i];
    }
    if (describe_open_server(url, spare))
        return spare;
    err_set(err,
            "the server to use is neither in %s nor like http://HOST:PORT; see `shed server "
            "list`, and add one in secure mode with `shed server add`",
            known->path);
    return NULL;
}
