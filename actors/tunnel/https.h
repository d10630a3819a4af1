// Secure mode's end of TLS. Each client is relayed to the API actor in the clear, and after an
// upgrade straight to the guest, so a tunnel over TLS is still one hop.
#pragma once

#include "actors/runtime/actor.h"
#include "base/relay.h"

typedef struct https https_t;

https_t *https_new(const server_config_t *config, relays_t *relays, err_t *err);
// The relays must have ended.
void https_destroy(https_t **https);
// How many of the relays lead to the API actor, and so are no tunnels.
size_t https_count(const https_t *https);

void https_accept(https_t *https, msg_tls_accept_t *accept);
void https_splice(https_t *https, msg_tunnel_splice_t *splice);
// Cuts off the tunnels that a key has opened.
void https_revoke(https_t *https, const char *key);
