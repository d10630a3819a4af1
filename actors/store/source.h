// Where the files of the base image or of the 9P kernel come from: the build program, or the folder
// that a variable names.
#pragma once

#include "actors/runtime/actor.h"
#include "proto/oci.h"

typedef struct {
    const char *name;     // for people
    const char *variable; // that names a folder with its files
    const char *option;   // that has the program build it, or NULL
    const char *prefix;   // of its keys
    const char *news;     // said when a build begins
    bool stands_in;       // whether an earlier one does, if a new one cannot be made
} product_t;

extern const product_t product_base;
// In the place of a root filesystem, it has its modules.
extern const product_t product_9p_kernel;

typedef struct {
    const product_t *product;
    char *program, *folder; // one of the two is set
    char *key;              // "KIND-ARCHITECTURE-HASH"; it changes whenever the files may have
} source_t;

#define autosource __attribute__((cleanup(source_destroy)))

// The name of each part's file.
extern const char *const source_files[BASE_PARTS];

// Reads no large file. `program` is NULL for shed's own.
source_t *source_find(const product_t *product, const char *program, err_t *err);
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
