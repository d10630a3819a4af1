// The base images and 9P kernels in <cache_dir>/base, which all of a user's servers share.
//
//     KEY/        an entry: a source's three files, read-only, and their digests in image.json
//     KEY.lock    held to make, import or remove the entry
//     KEY.log     of the last build
//     KEY.XXXXXX  an entry that is being made; one rename puts it in place
//
// No stopped shed refers to anything in here.
#pragma once

#include "actors/store/source.h"

// An entry that is whole, and is locked until it is closed.
typedef struct {
    int lock;
    char *files[BASE_PARTS];
    boot_blobs_t blobs;
} cache_entry_t;

#define autoentry __attribute__((cleanup(cache_close)))

// Opens the entry of a source, making it first if it is missing or damaged. It also clears away
// what killed builds left, and the entries that this one supersedes. If the product allows, one of
// those stands in for an entry that cannot be made, with a warning.
cache_entry_t *cache_provide(actor_t *worker, const source_t *source, err_t *err);
cache_entry_t *cache_open(actor_t *worker, const char *key, err_t *err);
void cache_close(cache_entry_t **entry);

// Adds every key that has a file of any kind, once.
void cache_list(actor_t *worker, strv_t *keys);
// Reads an entry's digests without waiting for its lock. False unless it is whole.
bool cache_peek(actor_t *worker, const char *key, boot_blobs_t *blobs);
