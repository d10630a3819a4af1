// What the disks actor's workers do. Each task returns the body of the API's answer, or NULL.
#pragma once

#include "actors/runtime/worker.h"
#include "base/json.h"

typedef json_t *task_fn(actor_t *worker, const msg_t *order, err_t *err);

// snapshots.c
task_fn task_snapshot_list, task_snapshot_get, task_snapshot_create, task_snapshot_delete;
// copies.c
task_fn task_spawn, task_restore;
// df.c
task_fn task_df;
// prune.c
task_fn task_prune, task_image_prune;

// Asks the sheds actor something whose answer is a shed, and returns the API's object.
json_t *task_ask_shed(actor_t *worker, const msg_t *msg, err_t *err);
// The API's array of them all.
json_t *task_list_sheds(actor_t *worker, err_t *err);
// Has a shed's disk copied at its turn, as the shed_copy `copy` asks. `*shed` is replaced by what
// it was then, and `*hold` keeps its image from being pruned.
bool task_copy_disk(actor_t *worker, const msg_t *copy, json_t **shed, int *hold, err_t *err);
