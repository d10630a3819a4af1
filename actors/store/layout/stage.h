// A private folder in staging/, where an image is put together and from which it enters the store
// whole. What the store has already is hard-linked in, so a prune meanwhile takes nothing away,
// and a failure leaves the store as it was.
#pragma once

#include "actors/store/layout/layout.h"

typedef struct {
    char *root, *folder;
    int lock;
} stage_t;

#define autostage __attribute__((cleanup(stage_close)))

// A stage for one manifest has one owner at a time, and fails with ERR_SERVER_BUSY for others.
// With NULL, it is a new one.
stage_t *stage_open(const char *root, const sha256_t *manifest, err_t *err);
// Removes the folder with all that is in it.
void stage_close(stage_t **stage);
// Removes the stages of processes that died, and the drafts of their records. It takes the
// store's lock.
void stage_sweep(const char *root);

// Where a blob belongs. Whoever puts one there has checked its digest and sealed it.
char *stage_path(const stage_t *stage, const sha256_t *sum);
bool stage_has(const stage_t *stage, const oci_blob_t *blob);
// Takes the store's copy, if that has the right size and, with `verify`, the right content.
bool stage_borrow(const stage_t *stage, const oci_blob_t *blob, bool verify);
bool stage_put(const stage_t *stage, const char *bytes, size_t length, err_t *err);
// Hashes the file at `path`, which is in the folder, makes it read-only and durable, and gives it
// its place. If `blob` has a digest the content must match; otherwise `blob` is filled in.
bool stage_adopt(const stage_t *stage, const char *path, oci_blob_t *blob, err_t *err);

// In a derived record: this server made the blobs that the image's manifest names.
#define DERIVED_BUILT_HERE "built_here"

// What an image is to be called. Any may be NULL.
typedef struct {
    const char *tag, *ref, *origin;
} naming_t;

// Moves the image's staged blobs into the store, writes its records and names, and holds it.
bool stage_commit(const stage_t *stage, image_t *image, const naming_t *naming, err_t *err);
