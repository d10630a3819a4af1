// Slow file operations for the store's workers. Each gives up when its worker is cancelled.
#pragma once

#include "actors/runtime/actor.h"

// Locks a file against other workers and other servers, until the descriptor is closed. Whoever
// holds such a lock may remove its file. Fails with ERR_SERVER_BUSY while another holds it.
int lock_try(const char *path, err_t *err);
// Waits for the lock, and shows `waiting` as progress if it has to.
int lock_wait(actor_t *worker, const char *path, const char *waiting, err_t *err);

// Copies into a new file, as sparse_copy() does.
bool copy_file(actor_t *worker, const char *from, const char *to, err_t *err);
// Makes a file read-only and flushes it.
bool seal_file(const char *path, err_t *err);
