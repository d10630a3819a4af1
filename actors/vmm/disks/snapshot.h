// A snapshot's files: snapshots/NAME holds snapshot.json and rootfs.ext4. The folder appears and
// goes by rename, and nothing in it ever changes. These calls block.
#pragma once

#include "actors/vmm/draft.h"
#include "base/json.h"
#include "proto/server_config.h"

#define SNAPSHOT_RECORD "snapshot.json"
#define SNAPSHOT_DISK "rootfs.ext4"

enum {
    SNAPSHOT_VERSION = 2 // the Go shed's
};

// A snapshot that is being read from. Deleting it meanwhile does no harm.
typedef struct {
    json_t *record; // NULL if it is not open
    int disk;
    int image_hold;
} snapshot_t;

#define autosnapshot __attribute__((cleanup(snapshot_close)))

char *snapshot_dir(const server_config_t *config, const char *name);
// The names of the folders that are named like a snapshot, sorted.
bool snapshot_names(const server_config_t *config, strv_t *names, err_t *err);

// These fail with ERR_SNAPSHOT_NOT_FOUND if there is none. `name` may be anything.
json_t *snapshot_read(const server_config_t *config, const char *name, err_t *err);
bool snapshot_open(const server_config_t *config, const char *name, snapshot_t *self, err_t *err);
bool snapshot_remove(const server_config_t *config, const char *name, err_t *err);
void snapshot_close(snapshot_t *self);

// Fails with ERR_SNAPSHOT_ALREADY_EXISTS if the name is taken.
bool snapshot_check_free(const server_config_t *config, const char *name, err_t *err);
// Makes a draft that has its disk into the snapshot that `record` describes, durably.
bool snapshot_commit(const server_config_t *config, const draft_t *draft, const json_t *record,
                     err_t *err);
