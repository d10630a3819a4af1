// The OCI documents that describe an image.
//
// A plain image has only layers. One that was made for shed also has extra blobs to boot from,
// which its manifest's annotations name.
#pragma once

#include "base/json.h"
#include "base/sha256.h"
#include "base/strv.h"

#define OCI_DIGEST_PREFIX "sha256:"
#define OCI_MANIFEST_TYPE "application/vnd.oci.image.manifest.v1+json"
#define OCI_INDEX_TYPE "application/vnd.oci.image.index.v1+json"
#define DOCKER_MANIFEST_TYPE "application/vnd.docker.distribution.manifest.v2+json"
#define DOCKER_INDEX_TYPE "application/vnd.docker.distribution.manifest.list.v2+json"
#define OCI_REF_NAME "org.opencontainers.image.ref.name"
#define OCI_SOURCE_REF "io.shed.source-ref"

enum {
    OCI_DOCUMENT_MAX = 4 * 1024 * 1024, // what registries allow a manifest
    OCI_LAYERS_MAX = 512,
    OCI_INDEX_DEPTH_MAX = 4,
};

typedef struct {
    char text[sizeof OCI_DIGEST_PREFIX + SHA256_HEX_LENGTH];
} oci_digest_t;

typedef struct {
    sha256_t sum; // empty if there is no such blob
    int64_t size; // 0 if the manifest does not say
} oci_blob_t;

typedef enum {
    BOOT_LOWER,
    BOOT_KERNEL,
    BOOT_MODULES, // for our own initramfs
    BOOT_INITRD,  // of an image made for the Go shed, which brings its own init and agent
    BOOT_PARTS,
    BASE_PARTS = BOOT_INITRD, // the base image has those before it
} boot_part_t;

typedef struct {
    oci_blob_t parts[BOOT_PARTS];
} boot_blobs_t;

typedef struct {
    json_t *json;
    const char *media_type;
    oci_blob_t itself, config;
    oci_blob_t *layers;
    size_t layer_count;
    bool prebuilt; // it names blobs to boot from; otherwise `boot` is empty
    boot_blobs_t boot;
} oci_manifest_t;

// This machine's, as OCI names it, and "linux/" with that.
extern const char oci_architecture[], oci_platform[];

oci_digest_t oci_digest_format(const sha256_t *sum);
// Takes "sha256:" and all 64 digits. `text` may be NULL.
bool oci_digest_parse(const char *text, sha256_t *sum);
// A tag that passes is safe as a file's name.
bool oci_tag_valid(const char *tag);
// Fails with ERR_INVALID_REQUEST.
bool oci_tag_check(const char *tag, err_t *err);
// For messages: "root filesystem".
const char *boot_part_name(boot_part_t part);

static inline bool oci_blob_is_set(const oci_blob_t *blob)
{
    return blob->sum.hex[0] != '\0';
}

oci_blob_t oci_blob_of(const char *bytes, size_t length);
// Reads "digest" and "size". `type` may be NULL.
bool oci_read_descriptor(const json_t *descriptor, oci_blob_t *blob);
json_t *oci_descriptor(const char *type, const oci_blob_t *blob);

// The two documents of an image without layers. They hold no date, so the same blobs always give
// the same bytes, and a lost manifest can be written again. The caller frees them.
char *oci_boot_config(void);
char *oci_boot_manifest(const char *variant, const boot_blobs_t *blobs);
// A manifest whose layers are another's boot blobs, with oci_boot_config() as its config.
// Registries discard a blob that only an annotation names.
char *oci_keeper_manifest(const boot_blobs_t *blobs);

#define automanifest __attribute__((cleanup(oci_manifest_free)))
bool oci_manifest_read(const char *bytes, size_t length, oci_manifest_t *manifest, err_t *err);
const char *oci_manifest_annotation(const oci_manifest_t *manifest, const char *key);
void oci_manifest_free(oci_manifest_t *manifest);

// A platform is "linux/ARCHITECTURE", with or without "/VARIANT".
bool oci_platform_check(const char *platform, err_t *err);
// Fails unless an image's config is for the platform.
bool oci_config_check(const json_t *config, const char *platform, err_t *err);

bool oci_is_index(const json_t *document);
// Picks an index's entry for the platform. The error lists those that it has.
bool oci_index_choose(const json_t *index, const char *platform, oci_blob_t *chosen, err_t *err);
json_t *oci_index_new(void);
// Lists a manifest, once. A `tag` moves to it from whichever manifest had it.
void oci_index_put(json_t *index, const oci_manifest_t *manifest, const char *tag);
// Takes tags, and every entry of the manifests with these hex names, out of the index. Each list is
// sorted, or NULL.
void oci_index_drop(json_t *index, const strv_t *tags, const strv_t *manifests);
