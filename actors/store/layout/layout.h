// The image store on disk: an OCI image layout, with the Go shed's tags/ and refs/ beside it, and
// in derived/ what this server made from each image. These calls block.
//
// Files appear by rename, blobs first and names last, so readers take no lock and a crash leaves
// nothing that names what is not there. Several processes may use one store.
#pragma once

#include "base/buf.h"
#include "base/strv.h"
#include "proto/errors.h"
#include "proto/oci.h"

#define LAYOUT_BLOBS "blobs/sha256"

// It starts zeroed.
typedef struct {
    oci_manifest_t manifest;
    json_t *config;    // NULL if its blob is lost
    json_t *derived;   // NULL if there is no such record
    boot_blobs_t boot; // the manifest's; for a plain image, the record's
    int hold;          // 0 unless layout_open() filled it
} image_t;

#define autoimage __attribute__((cleanup(image_free)))
void image_free(image_t *image);
// Adds the hex name of every blob that the image reaches, present or not, unless it is listed.
void image_blobs(const image_t *image, strv_t *names);

char *layout_blob_path(const char *root, const sha256_t *sum);
// Fails unless the blob is there, with the right size if that is known. It is not hashed.
bool layout_check_blob(const char *root, const oci_blob_t *blob, err_t *err);
// Reads a small blob, and hashes it. Fails with ERR_UNKNOWN_IMAGE if it is missing.
bool layout_read_document(const char *root, const sha256_t *sum, buf_t *bytes, err_t *err);

// Replaces the content of `image` with an image's documents. Fails with ERR_UNKNOWN_IMAGE if there
// is no such manifest.
bool layout_read(const char *root, const sha256_t *manifest, image_t *image, err_t *err);
// Also checks the blobs that it boots from, and holds it against prune until `hold` and every copy
// of that descriptor are closed. Not for whoever has the lock.
bool layout_open(const char *root, const sha256_t *manifest, image_t *image, err_t *err);
// The checks of layout_open(), for an image that has been read.
bool layout_check(const char *root, const image_t *image, err_t *err);
// Whether a shed could boot from the image with this "sha256:" digest, which may be NULL.
bool layout_is_whole(const char *root, const char *digest);
bool layout_has_layers(const char *root, const image_t *image);
// Adds the hex name of every manifest that the index, a tag or a ref lists, once.
bool layout_list_images(const char *root, strv_t *manifests, err_t *err);

// Keeps others from changing the store and from taking holds, until the descriptor is closed.
int layout_lock(const char *root, err_t *err);

// The rest need the lock.

// A descriptor for image_t's `hold`, or -1.
int layout_hold(const char *root, const sha256_t *manifest, err_t *err);
bool layout_is_held(const char *root, const sha256_t *manifest);
// Lists the image in the index, under `tag` unless that is NULL.
bool layout_index_put(const char *root, const oci_manifest_t *manifest, const char *tag,
                      err_t *err);
// As oci_index_drop() does.
bool layout_index_drop(const char *root, const strv_t *tags, const strv_t *manifests, err_t *err);
// Replaces the derived record with `image->derived` and, for a plain image, `image->boot`.
bool layout_write_derived(const char *root, image_t *image, err_t *err);
// Removes the tags, refs, derived records and index entries of the images with these hex names,
// which are sorted. Their blobs stay.
bool layout_forget(const char *root, const strv_t *manifests, err_t *err);
