// The keys that may log in: those in the config, in a file, and of some GitHub users.
//
// A source that cannot be read keeps the keys that it had.
#pragma once

#include "actors/runtime/actor.h"

typedef struct allowlist allowlist_t;

// Told of a key that no source has any longer.
typedef void key_removed_fn(void *context, const char *key);

// May block, to fetch the keys of a user for the first time.
allowlist_t *allowlist_new(actor_t *actor, key_removed_fn *on_removed, void *context, err_t *err);
void allowlist_destroy(allowlist_t **allowlist);
bool allowlist_has(allowlist_t *allowlist, const char *key);
