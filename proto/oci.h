// The OCI documents that describe a bootable image.
//
// What a VM boots from are not layers but extra blobs, which the manifest's annotations name.
#pragma once

#include "base/json.h"
#include "base/sha256.h"

#define OCI_DIGEST_PREFIX "sha256:"
#define OCI_MANIFEST_TYPE "application/vnd.oci.image.manifest.v1+json"

enum {
    OCI_DOCUMENT_MAX = 4 * 1024 * 1024 // what registries allow a manifest
};

typedef struct {
    char text[sizeof OCI_DIGEST_PREFIX + SHA256_HEX_LENGTH];
} oci_digest_t;

typedef struct {
    sha256_t sum;
    int64_t size; // 0 if the manifest does not say
} oci_blob_t;

typedef enum {
    BOOT_LOWER,
    BOOT_KERNEL,
    BOOT_MODULES,
    BOOT_PARTS,
} boot_part_t;

typedef struct {
    oci_blob_t parts[BOOT_PARTS];
} boot_blobs_t;

// This machine's, as OCI names it.
extern const char oci_architecture[];

oci_digest_t oci_digest_format(const sha256_t *sum);
// Takes "sha256:" and all 64 digits. `text` may be NULL.
bool oci_digest_parse(const char *text, sha256_t *sum);
// A tag that passes is safe as a file's name.
bool oci_tag_valid(const char *tag);
// For messages: "root filesystem".
const char *boot_part_name(boot_part_t part);

// The two documents of an image without layers. They hold no date, so the same blobs always give
// the same bytes, and a lost manifest can be written again. The caller frees them.
char *oci_boot_config(void);
char *oci_boot_manifest(const char *variant, const boot_blobs_t *blobs);
bool oci_read_boot_manifest(const char *bytes, size_t length, boot_blobs_t *blobs, err_t *err);

json_t *oci_index_new(void);
// Lists a manifest, once. A `tag` moves to it from whichever manifest had it.
void oci_index_put(json_t *index, const char *manifest, const char *tag);
