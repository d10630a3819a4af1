// The requests behind the API's image routes. Each runs on a worker of its own.
#pragma once

#include "actors/runtime/actor.h"

// False if the message is none of them.
bool chore_start(actor_t *store, request_t *request, msg_t *msg);
