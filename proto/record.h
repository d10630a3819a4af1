// A shed's record, as it is stored in metadata.json and as the API shows it.
#pragma once

#include "proto/mounts.h"

// Beside a shed's or a snapshot's record, a file that repeats its lower_digest. So a record that is
// damaged still keeps its own image from a prune, and need not keep every other.
#define RECORD_IMAGE_NOTE "image"

enum {
    RECORD_VERSION = 3 // the Go shed's, whose fields these are
};

typedef enum {
    SHED_STOPPED,
    SHED_STARTING,
    SHED_RUNNING,
    SHED_ERROR,
} shed_status_t;

// It owns its strings.
typedef struct {
    char *name;
    shed_status_t status; // as last seen; the processes themselves are the truth
    char *created_at;
    char *backend;
    int64_t pid, cpus, memory_mb;
    char *upper_path;
    int64_t upper_size_bytes;
    char *image, *lower_digest;
    char *ip_address;
    char *tap_device; // with the address and the CID, a firecracker shed's until it is deleted
    int64_t cid;
    char *repo;        // without any credentials
    char *landing_dir; // NULL for the guest's home
    mount_list_t project_mounts;
    bool no_provision;
    char *from_snapshot, *forked_from; // where its disk was copied from, if it was
    char *id;                          // tells it from other sheds that had its name; may be NULL
} record_t;

#define autorecord __attribute__((cleanup(record_free)))
// Leaves it zeroed.
void record_free(record_t *record);

const char *shed_status_name(shed_status_t status);

json_t *record_to_json(const record_t *record);
// Replaces the content of `record`; after a failure it is zeroed. Another version is refused.
bool record_from_json(const json_t *json, record_t *record, err_t *err);
// The API's object, less what only a running server knows.
json_t *record_to_api(const record_t *record);
