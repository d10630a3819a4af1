// Where the base image's files come from: the build program, or the folder that
// $SHED_BASE_IMAGE_DIR names.
#pragma once

#include "actors/runtime/actor.h"
#include "proto/oci.h"

typedef struct {
    char *program, *folder; // one of the two is set
    char *key;              // "KIND-ARCHITECTURE-HASH"; it changes whenever the files may have
} source_t;

#define autosource __attribute__((cleanup(source_destroy)))

// The name of each part's file.
extern const char *const source_files[BASE_PARTS];

// Reads no large file. `program` is NULL for shed's own.
source_t *source_find(const char *program, err_t *err);
void source_destroy(source_t **source);
// Whether `text` has the form of a key; anything else in the cache's folder is not ours.
bool source_is_key(const char *text);
// Whether two keys differ, but are of one kind and architecture.
bool source_supersedes(const char *key, const char *other);
// Fills an empty folder with the files. A build's output goes to the file at `log_path`.
bool source_produce(actor_t *worker, const source_t *source, const char *folder,
                    const char *log_path, err_t *err);
// Fails unless `path` is a file with something in it.
bool source_check_file(const char *path, struct stat *status, err_t *err);
