// The image store on disk: an OCI image layout, with the Go shed's tags/ beside it.
//
// Files appear by rename, blobs first and the tag last, so readers take no lock and a crash leaves
// nothing that names what is not there.
#pragma once

#include "actors/runtime/actor.h"
#include "proto/oci.h"

typedef struct {
    sha256_t manifest;
    char origin[128]; // the key of the source that the server made it from, or ""
} layout_tag_t;

typedef struct {
    const char *tag, *origin;
} layout_label_t;

char *layout_blob_path(const char *root, const sha256_t *sum);
// Reads a manifest, and checks that its blobs are there and of the right size; only the manifest
// is hashed. Fails with ERR_UNKNOWN_IMAGE if there is no such manifest.
bool layout_find(const char *root, const sha256_t *manifest, boot_blobs_t *blobs, err_t *err);
// `name` must be a valid tag. Fails with ERR_UNKNOWN_IMAGE if there is none.
bool layout_read_tag(const char *root, const char *name, layout_tag_t *tag, err_t *err);
void layout_list_tags(const char *root, strv_t *names);

// Adds or mends the image of an oci_boot_manifest(). `files` hold its parts, and are hard-linked
// where they can be, so they must never change. `label` may be NULL.
bool layout_import(actor_t *worker, const char *root, const char *manifest,
                   char *const files[BOOT_PARTS], const layout_label_t *label, err_t *err);
