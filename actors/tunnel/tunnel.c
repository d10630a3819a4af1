#include "actors/tunnel/tunnel.h"

#include "actors/tunnel/https.h"
#include "actors/tunnel/visit.h"
#include "base/relay.h"
#include "base/seats.h"

enum {
    TUNNELS_MAX = 32768,
    FILES_PER_TUNNEL = 4, // it holds two, and as many are left for the rest of the server
};

typedef struct {
    relays_t *relays;
    visits_t *visits;
    size_t limit;
    int64_t opened;
    https_t *https; // NULL in open mode
} tunnel_t;

static size_t count_tunnels(const tunnel_t *self)
{
    return relays_count(self->relays) - https_count(self->https);
}

static bool has_room(const tunnel_t *self, request_t *request)
{
    if (count_tunnels(self) + visits_count(self->visits) < self->limit)
        return true;
    request_fail(request, ERR_SERVER_BUSY,
                 "the server is at its limit of %zu tunnels; close some and try again",
                 self->limit);
    return false;
}

static void on_dial(tunnel_t *self, request_t *request, const msg_tunnel_dial_t *dial)
{
    if (has_room(self, request))
        visit_dial(self->visits, request, dial);
}

static void on_ports(tunnel_t *self, request_t *request, const msg_ports_get_t *get)
{
    if (has_room(self, request))
        visit_ports(self->visits, request, get);
}

static void on_splice(tunnel_t *self, request_t *request, msg_tunnel_splice_t *pair)
{
    self->opened++;
    if (self->https)
        https_splice(self->https, pair);
    else
        relay_start(self->relays, (relay_side_t){.fd = fd_take(&pair->client)},
                    (relay_side_t){fd_take(&pair->guest), pair->early.data, pair->early.length},
                    NULL, NULL);
    request_reply(request, MSG(ok));
}

static void on_tls_accept(tunnel_t *self, UNUSED request_t *request, msg_tls_accept_t *accept)
{
    https_accept(self->https, accept);
}

static void on_key_removed(tunnel_t *self, UNUSED request_t *request,
                           const msg_key_removed_t *removed)
{
    https_revoke(self->https, removed->key);
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(tunnel_dial, on_dial);
        ON(tunnel_splice, on_splice);
        ON(tls_accept, on_tls_accept);
        ON(key_removed, on_key_removed);
        ON(ports_get, on_ports);
    default:
        return false;
    }
}

static void measure(void *state, json_t *samples)
{
    const tunnel_t *self = state;
    metrics_add(samples, METRIC_tunnels, (int64_t)count_tunnels(self), NULL);
    metrics_add(samples, METRIC_tunnels_total, self->opened, NULL);
}

static void destroy(void *state)
{
    tunnel_t *self = state;
    visits_destroy(&self->visits);
    relays_destroy(&self->relays);
    https_destroy(&self->https);
    free(self);
}

static void *create(actor_t *actor, UNUSED const void *arguments, err_t *err)
{
    tunnel_t *self = xcalloc(1, sizeof *self);
    *self = (tunnel_t){relays_new(actor_loop(actor)), visits_new(actor),
                       .limit = seats_limit(TUNNELS_MAX, FILES_PER_TUNNEL)};
    const server_config_t *config = actor_config(actor);
    if (config->auth.secure && !(self->https = https_new(config, self->relays, err))) {
        destroy(self);
        return NULL;
    }
    return self;
}

const actor_class_t tunnel_actor = {
    .create = create, .handle = handle, .measure = measure, .destroy = destroy};
