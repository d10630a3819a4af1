// One shed in the sheds actor's table, and its state machine.
//
// Operations on a shed queue up and run one at a time. Each is judged when its turn comes, against
// the state that the one before it left. The entry lasts while the shed exists or has a queue, so
// it also holds the name during a create.
#pragma once

#include "actors/vmm/vmm.h"
#include "proto/record.h"

typedef struct {
    actor_t *actor;
    const backends_t *backends;
    zhashx_t *by_name;
} shed_table_t;

typedef enum {
    OP_CREATE,
    OP_START,
    OP_WAKE, // a start that is content with a running shed
    OP_STOP,
    OP_DELETE,
    OP_ADOPT,
    OP_SWEEP, // clears away an interrupted create or delete
    OP_COPY,  // of a stopped shed's disk
    OP_COPY_LIVE,
    OP_REPLACE,
    OP_PRUNE, // a delete that spares a shed which is, or has been, in use
} op_kind_t;

typedef struct {
    shed_table_t *table;
    char *name;
    bool exists; // from the start of its create to the end of its delete
    record_t record;
    char *problem;                    // why its status is "error", or what it runs without
    char *silence;                    // says so while its agent does not answer
    int64_t started_at, last_healthy; // from heartbeats, in microseconds; 0 for none yet
    json_t *extensions;               // their health, from the last heartbeat
    zlist_t *ops;                     // the first one is in progress
} shed_t;

// What an operation asks for. Only a create has a record.
typedef struct {
    record_t record;
    const char *repo; // as typed, so it may hold credentials; NULL for none
    const char *disk;
    int64_t used_at;
} wanted_t;

// The entry of that name, made if need be.
shed_t *shed_entry(shed_table_t *table, const char *name);
void shed_destroy(shed_t **shed);

// Queues an operation, which answers `request`. A create's `wanted->record` is taken.
// The entry may be gone when this returns.
void shed_submit(shed_t *shed, op_kind_t kind, request_t *request, wanted_t *wanted);
// The API's object.
json_t *shed_to_api(const shed_t *shed);
void shed_fail_not_found(request_t *request, const char *name);
void shed_fail_exists(const shed_t *shed, request_t *request);
