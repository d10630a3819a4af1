// One running shed as the edge actor sees it: its channel, and where each message on it goes.
#pragma once

#include "actors/edge/errand.h"
#include "actors/runtime/actor.h"

typedef struct guest guest_t;

// `chunks` must outlive it.
guest_t *guest_new(actor_t *actor, chunks_t *chunks, const msg_guest_attach_t *attach);
// Fails the requests that still wait for it.
void guest_destroy(guest_t **guest);
// Fails while its agent is silent.
bool guest_check(const guest_t *guest, err_t *err);
errands_t *guest_errands(const guest_t *guest);

// Answers `request` once the agent has shown that it is alive now.
void guest_await(guest_t *guest, request_t *request);
// Has the agent carry out a `system:control` operation.
void guest_control(guest_t *guest, request_t *request, const char *op, json_t *arguments);

// Adds the shed to a JSON array if its channel is open.
void guest_list(const guest_t *guest, json_t *sheds);
// Sends a listener's response. `guest` is NULL if there is no such shed.
void guest_respond(guest_t *guest, request_t *request, const msg_bus_respond_t *response);
