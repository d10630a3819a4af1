// The names that a store has for its images: tags, and the Docker refs that were pulled.
#pragma once

#include "proto/oci.h"

typedef struct {
    char *tag;    // NULL if this is a ref's own record
    char *ref;    // in full; for a tag, the one that it was pulled as, or NULL
    char *origin; // of a tag: the key of the source that the server built it from, or NULL
    sha256_t manifest;
} label_t;

typedef struct {
    label_t *items; // the tags in order, then the refs
    size_t count;
} labels_t;

#define autolabel __attribute__((cleanup(label_free)))
#define autolabels __attribute__((cleanup(labels_free)))
void label_free(label_t *label);
void labels_free(labels_t *labels);

// These replace the content of `label`, and fail with ERR_UNKNOWN_IMAGE if there is none.
bool label_read_tag(const char *root, const char *tag, label_t *label, err_t *err);
// `ref` need not be in full.
bool label_read_ref(const char *root, const char *ref, label_t *label, err_t *err);
// Skips, with a warning in the log, what cannot be read.
labels_t labels_list(const char *root);

// Finds what a person means: a digest or its start, a tag, or a ref. For a digest the label has
// no name.
bool label_resolve(const char *root, const char *name, label_t *label, err_t *err);

// These need the store's lock, and leave the index alone.
bool label_write(const char *root, const label_t *label, err_t *err);
bool label_remove(const char *root, const label_t *label, err_t *err);
