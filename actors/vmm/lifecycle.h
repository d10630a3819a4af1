// What creating, starting, stopping, adopting and deleting a shed consist of, for every backend.
// Each is straight-line code that runs on a worker.
#pragma once

#include "actors/runtime/worker.h"
#include "actors/vmm/driver.h"
#include "actors/vmm/instance.h"

typedef struct {
    actor_t *worker;
    const driver_t *driver;
    const backend_config_t *config;
    instance_t instance;
    record_t record;     // kept up to date
    char *repo;          // for a create: as typed, so it may hold credentials; NULL for none
    share_list_t shares; // of a launch
    char *disk;          // a file that the step fills, or takes as the shed's disk; NULL for none
    int64_t used_at;     // see upper.h
    bool usable;         // of a start: somebody may have logged in, so it is not to be undone
} lifecycle_t;

// For the steps: waits for the agent to show that it is alive now.
bool lifecycle_ping(lifecycle_t *shed, int64_t timeout_ms, err_t *err);
// For the steps: has the agent do a system:control op. `arguments` may be NULL.
bool lifecycle_control(lifecycle_t *shed, const char *op, json_t *arguments, int64_t timeout_ms,
                       err_t *err);

// For the steps: fails with ERR_SHED_NOT_STOPPED unless nothing uses the disk any more.
bool lifecycle_ensure_stopped(lifecycle_t *shed, err_t *err);

typedef bool lifecycle_fn(lifecycle_t *shed, err_t *err);

// If these fail or are cancelled, they undo what they did; but see `usable`.
bool lifecycle_create(lifecycle_t *shed, err_t *err);
bool lifecycle_start(lifecycle_t *shed, err_t *err);

// These cannot be cancelled.
bool lifecycle_stop(lifecycle_t *shed, err_t *err);
bool lifecycle_delete(lifecycle_t *shed, err_t *err);
// Brings the record and the server in line with the processes that really run. It is for when the
// server has just started, or one of them has exited, and is harmless at any other time.
bool lifecycle_adopt(lifecycle_t *shed, err_t *err);
