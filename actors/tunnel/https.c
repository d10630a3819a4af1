#include "actors/tunnel/https.h"

#include "base/os.h"
#include "base/seats.h"
#include "base/sock.h"
#include "base/tls.h"
#include "proto/api_limits.h"

enum {
    SWEEP_PARTS = 8 // the callers grow by one such part of their limit between sweeps
};

struct https {
    tls_context_t *tls;
    relays_t *relays;
    zlistx_t *callers, *tunnels;
    zhashx_t *numbers; // callers, by the API actor's number for the connection
    size_t caller_limit, sweep_at;
};

typedef struct {
    https_t *https;
    relay_t *relay;
    int socket, plain; // the relay's; the second only while it is a caller
    char number[24];
    char *key;   // once it is a tunnel
    void *place; // in the list of its kind
} link_t;

// Its number may have passed to a later connection.
static void drop_caller(https_t *self, const link_t *link)
{
    if (zhashx_lookup(self->numbers, link->number) == link)
        zhashx_delete(self->numbers, link->number);
    zlistx_delete(self->callers, link->place);
}

static void on_done(void *context)
{
    link_t *link = context;
    if (link->key)
        zlistx_delete(link->https->tunnels, link->place);
    else
        drop_caller(link->https, link);
    free(link->key);
    free(link);
}

// The API actor stops counting a connection once it has written the last answer, but the relay
// stays until the client has read that. When there are too many, these go.
static void make_room(https_t *self)
{
    size_t count = zlistx_size(self->callers);
    if (count < self->caller_limit)
        self->sweep_at = self->caller_limit;
    if (count < self->sweep_at)
        return;
    for (link_t *link = zlistx_first(self->callers); link; link = zlistx_next(self->callers))
        if (os_peer_has_closed(link->plain))
            relay_cut(link->relay);
    self->sweep_at = zlistx_size(self->callers) + self->caller_limit / SWEEP_PARTS;
}

void https_accept(https_t *self, msg_tls_accept_t *accept)
{
    make_room(self);
    link_t *link = xcalloc(1, sizeof *link);
    *link = (link_t){
        .https = self, .socket = fd_take(&accept->client), .plain = fd_take(&accept->plain)};
    snprintf(link->number, sizeof link->number, "%" PRId64, accept->connection);
    // The API actor cannot reach the TCP socket, so every caller has a stream's limits.
    sock_limit_backlog(link->socket, STREAM_UNACKNOWLEDGED_MS, STREAM_UNSENT_BYTES);
    link->relay = relay_start_coded(self->relays, link->socket, tls_codec_new(self->tls),
                                    link->plain, on_done, link);
    zhashx_update(self->numbers, link->number, link);
    link->place = zlistx_add_end(self->callers, link);
}

void https_splice(https_t *self, msg_tunnel_splice_t *splice)
{
    autofree char *number = xasprintf("%" PRId64, splice->connection);
    link_t *link = zhashx_lookup(self->numbers, number);
    if (!link)
        return; // the client has gone
    drop_caller(self, link);
    link->key = xstrdup(splice->key ? splice->key : "");
    link->place = zlistx_add_end(self->tunnels, link);
    sock_limit_backlog(link->socket, 0, 0);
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
    *self =
        (https_t){tls,
                  relays,
                  zlistx_new(),
                  zlistx_new(),
                  zhashx_new(),
                  .caller_limit = seats_limit(HTTP_CONNECTIONS_MAX, HTTPS_FILES_PER_CONNECTION)};
    return self;
}

void https_destroy(https_t **https)
{
    if (!*https)
        return;
    zhashx_destroy(&(*https)->numbers);
    zlistx_destroy(&(*https)->callers);
    zlistx_destroy(&(*https)->tunnels);
    tls_context_destroy(&(*https)->tls);
    free_at(https);
}

size_t https_count(const https_t *self)
{
    return self ? zlistx_size(self->callers) : 0;
}
