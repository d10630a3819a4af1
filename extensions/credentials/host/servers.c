#include "extensions/credentials/host/servers.h"

#include "base/log.h"
#include "extensions/credentials/host/link.h"
#include "extensions/sdk/entry.h"
#include "extensions/sdk/error.h"

typedef struct server {
    char *name, *url;
    char *identity; // all that its link was made from
    link_t *link;   // NULL if it has a problem
    char *problem;
    bool listed;
    struct server *next;
} server_t;

struct servers {
    const config_t *config;
    server_t *first;
    char *problem; // as last logged
};

// `entry` is NULL for the config's own `server`.
static server_t *add(servers_t *self, const char *name, const char *url,
                     const client_server_t *entry)
{
    server_t **end = &self->first;
    while (*end)
        end = &(*end)->next;
    server_t *server = *end = xcalloc(1, sizeof *server);
    *server = (server_t){.name = xstrdup(name), .url = xstrdup(url)};
    autoerror shed_error_t *error = NULL;
    shed_host_t *host = entry ? host_from_entry(entry, &error) : shed_host_new(url, &error);
    if (host)
        server->link = link_new(self->config, name, host);
    else
        server->problem = xstrdup(shed_error_message(error));
    return server;
}

static void remove_unlisted(servers_t *self)
{
    for (server_t **place = &self->first, *server; (server = *place);) {
        if (server->listed) {
            server->listed = false;
            place = &server->next;
            continue;
        }
        *place = server->next;
        link_destroy(&server->link);
        free(server->name);
        free(server->url);
        free(server->identity);
        free(server->problem);
        free(server);
    }
}

static void keep_or_add(servers_t *self, const client_server_t *entry)
{
    autofree char *url = client_server_url(entry);
    autofree char *identity =
        xasprintf("%s\n%s\n%s:%d\n%s", entry->name, url, entry->host, entry->ssh_port,
                  entry->tls_cert_fingerprint ? entry->tls_cert_fingerprint : "");
    server_t *server = self->first;
    while (server && !str_equal(server->identity, identity))
        server = server->next;
    if (!server) {
        server = add(self, entry->name, url, entry);
        server->identity = xstrdup(identity);
        if (server->problem)
            log_warn("skipping server '%s': %s", server->name, server->problem);
    }
    server->listed = true;
}

static bool discover(servers_t *self, err_t *err)
{
    const config_t *config = self->config;
    autoconfig client_config_t *known = client_config_load(config->discovery.path, err);
    if (!known)
        return false;
    for (size_t i = 0; i < known->server_count; i++)
        if (config->discovery.all || strv_has(&config->discovery.names, known->servers[i].name))
            keep_or_add(self, &known->servers[i]);
    remove_unlisted(self);
    for (size_t i = 0; i < config->discovery.names.count; i++)
        if (!client_config_server(known, config->discovery.names.items[i]))
            return err_set(err, "%s has no server '%s'; add it with `shed server add`",
                           config->discovery.path, config->discovery.names.items[i]);
    return self->first ||
           err_set(err, "%s has no server; add one with `shed server add`", config->discovery.path);
}

void servers_refresh(servers_t *self)
{
    err_t err;
    const char *problem = discover(self, &err) ? NULL : err.text;
    if (problem && !str_equal(problem, self->problem))
        log_warn("%s", problem);
    str_set(&self->problem, problem);
}

servers_t *servers_new(const config_t *config, err_t *err)
{
    servers_t *self = xcalloc(1, sizeof *self);
    self->config = config;
    if (config->discovery.enabled) {
        servers_refresh(self);
    } else if (add(self, SOLE_SERVER, config->server_url, NULL)->problem) {
        err_set(err, "server: %s", self->first->problem);
        servers_destroy(&self);
    }
    return self;
}

void servers_destroy(servers_t **servers)
{
    remove_unlisted(*servers);
    free((*servers)->problem);
    free_at(servers);
}

json_t *servers_status(const servers_t *self)
{
    json_t *list = json_array();
    for (const server_t *server = self->first; server; server = server->next) {
        json_t *entry = json_pack("{s:s,s:s,s:o*}", "name", server->name, "url", server->url,
                                  "namespaces", server->link ? link_status(server->link) : NULL);
        json_put_string(entry, "error", server->problem);
        json_array_append_new(list, entry);
    }
    return list;
}
