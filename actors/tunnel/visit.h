// Requests that need a running shed's port 1028: a stream to hand over, or its ports to read.
#pragma once

#include "actors/runtime/actor.h"

typedef struct visits visits_t;

visits_t *visits_new(actor_t *actor);
void visits_destroy(visits_t **visits);
size_t visits_count(const visits_t *visits);

// Each answers `request`, whose message is the last argument.
void visit_dial(visits_t *visits, request_t *request, const msg_tunnel_dial_t *dial);
void visit_ports(visits_t *visits, request_t *request, const msg_ports_get_t *get);
