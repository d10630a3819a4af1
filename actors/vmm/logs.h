// Reads a shed's console log and the host's copies of its hooks' output, on a worker.
#pragma once

#include "actors/runtime/actor.h"

// Answers a logs_get for a shed that exists.
void logs_serve(actor_t *actor, request_t *request, const msg_logs_get_t *get);
