#include "actors/tunnel/https.h"

#include <netinet/tcp.h>

#include "base/os.h"
#include "base/tls.h"

// The API actor cannot reach the TCP socket, so these stand in for its limits until an upgrade.
enum {
    UNACKNOWLEDGED_MAX_MS = 60 * 1000,
    KERNEL_UNSENT_MAX = 128 * 1024,
};

struct https {
    tls_context_t *tls;
    relays_t *relays;
    zhashx_t *callers; // by the API actor's number for the connection
    size_t caller_count;
    zlistx_t *tunnels;
};

typedef struct {
    https_t *https;
    relay_t *relay;
    int socket; // the relay's
    char number[24];
    char *key;   // once it is a tunnel
    void *place; // in their list
} link_t;

static void set_limits(int socket, int unacknowledged_ms, int unsent)
{
    os_limit_unacknowledged(socket, unacknowledged_ms);
    setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof(int));
}

// Its number may have passed to a later connection.
static void drop_caller(https_t *self, const link_t *link)
{
    if (zhashx_lookup(self->callers, link->number) == link)
        zhashx_delete(self->callers, link->number);
    self->caller_count--;
}

static void on_done(void *context)
{
    link_t *link = context;
    if (link->place)
        zlistx_delete(link->https->tunnels, link->place);
    else
        drop_caller(link->https, link);
    free(link->key);
    free(link);
}

void https_accept(https_t *self, msg_tls_accept_t *accept)
{
    link_t *link = xcalloc(1, sizeof *link);
    *link = (link_t){.https = self, .socket = fd_take(&accept->client)};
    snprintf(link->number, sizeof link->number, "%" PRId64, accept->connection);
    set_limits(link->socket, UNACKNOWLEDGED_MAX_MS, KERNEL_UNSENT_MAX);
    link->relay = relay_start_coded(self->relays, link->socket, tls_codec_new(self->tls),
                                    fd_take(&accept->plain), on_done, link);
    zhashx_update(self->callers, link->number, link);
    self->caller_count++;
}

void https_splice(https_t *self, msg_tunnel_splice_t *splice)
{
    autofree char *number = xasprintf("%" PRId64, splice->connection);
    link_t *link = zhashx_lookup(self->callers, number);
    if (!link)
        return; // the client has gone
    drop_caller(self, link);
    link->key = xstrdup(splice->key);
    link->place = zlistx_add_end(self->tunnels, link);
    set_limits(link->socket, 0, 0);
    relay_rejoin(link->relay, splice->client,
                 (relay_side_t){fd_take(&splice->guest), splice->early.data, splice->early.length});
}

void https_revoke(https_t *self, const char *key)
{
    for (link_t *link = zlistx_first(self->tunnels); link; link = zlistx_next(self->tunnels))
        if (str_equal(link->key, key))
            relay_cut(link->relay);
}

https_t *https_new(const server_config_t *config, relays_t *relays, err_t *err)
{
    tls_context_t *tls = tls_server_new(config->tls.cert_file, config->tls.key_file, err);
    if (!tls)
        return NULL;
    https_t *self = xcalloc(1, sizeof *self);
    *self = (https_t){tls, relays, zhashx_new(), 0, zlistx_new()};
    return self;
}

void https_destroy(https_t **https)
{
    if (!*https)
        return;
    zhashx_destroy(&(*https)->callers);
    zlistx_destroy(&(*https)->tunnels);
    tls_context_destroy(&(*https)->tls);
    free_at(https);
}

size_t https_count(const https_t *self)
{
    return self ? self->caller_count : 0;
}
