// Follows the public keys of auth.ssh.github_users, and keeps each user's last good list on disk.
#pragma once

#include "actors/runtime/actor.h"

typedef struct github github_t;

// Takes the whole list of the config's `user`th user.
typedef void github_keys_fn(void *context, size_t user, strv_t *keys);

// Reports the lists on disk before it returns. If one is missing, it waits for a first refresh.
github_t *github_new(actor_t *actor, github_keys_fn *on_keys, void *context);
void github_destroy(github_t **github);
