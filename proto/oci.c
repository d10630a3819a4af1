#include "proto/oci.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"

#define CONFIG_TYPE "application/vnd.oci.image.config.v1+json"
#define INDEX_TYPE "application/vnd.oci.image.index.v1+json"
#define REF_NAME "org.opencontainers.image.ref.name"
#define SCHEMA_KEY "io.shed.schema-version"
#define SCHEMA_VERSION "1"

enum {
    TAG_LENGTH_MAX = 128
};

#if defined(__x86_64__)
const char oci_architecture[] = "amd64";
#elif defined(__aarch64__)
const char oci_architecture[] = "arm64";
#else
#error "shed runs on amd64 and arm64"
#endif

static const struct {
    const char *name, *digest_key, *size_key;
} parts[BOOT_PARTS] = {
    [BOOT_LOWER] = {"root filesystem", "io.shed.rootfs.erofs.digest", "io.shed.rootfs.erofs.size"},
    [BOOT_KERNEL] = {"kernel", "io.shed.kernel.digest", "io.shed.kernel.size"},
    [BOOT_MODULES] = {"module archive", "io.shed.modules.digest", "io.shed.modules.size"},
};

oci_digest_t oci_digest_format(const sha256_t *sum)
{
    oci_digest_t digest;
    snprintf(digest.text, sizeof digest.text, OCI_DIGEST_PREFIX "%s", sum->hex);
    return digest;
}

bool oci_digest_parse(const char *text, sha256_t *sum)
{
    return text && str_starts(text, OCI_DIGEST_PREFIX) &&
           sha256_parse(text + strlen(OCI_DIGEST_PREFIX), sum);
}

bool oci_tag_valid(const char *tag)
{
    size_t length =
        strspn(tag, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-");
    return length > 0 && length <= TAG_LENGTH_MAX && !tag[length] && !strchr(".-", tag[0]);
}

const char *boot_part_name(boot_part_t part)
{
    return parts[part].name;
}

static json_t *descriptor(const char *type, const char *document)
{
    size_t size = strlen(document);
    sha256_t sum = sha256_bytes(document, size);
    oci_digest_t digest = oci_digest_format(&sum);
    return json_pack("{ss ss sI}", "mediaType", type, "digest", digest.text, "size",
                     (json_int_t)size);
}

char *oci_boot_config(void)
{
    autojson json_t *config =
        json_pack("{ss ss s{} s{ss s[]}}", "architecture", oci_architecture, "os", "linux",
                  "config", "rootfs", "type", "layers", "diff_ids");
    return json_line(config);
}

// An annotation's value is always a string.
static void put_size(json_t *annotations, const char *key, int64_t size)
{
    json_object_set_new(annotations, key, json_sprintf("%" PRId64, size));
}

char *oci_boot_manifest(const char *variant, const boot_blobs_t *blobs)
{
    json_t *annotations =
        json_pack("{ss ss}", SCHEMA_KEY, SCHEMA_VERSION, "io.shed.variant", variant);
    for (boot_part_t part = 0; part < BOOT_PARTS; part++) {
        oci_digest_t digest = oci_digest_format(&blobs->parts[part].sum);
        json_put_string(annotations, parts[part].digest_key, digest.text);
        put_size(annotations, parts[part].size_key, blobs->parts[part].size);
    }
    put_size(annotations, "io.shed.rootfs.logical-size", blobs->parts[BOOT_LOWER].size);
    autofree char *config = oci_boot_config();
    autojson json_t *manifest =
        json_pack("{si ss so s[] so}", "schemaVersion", 2, "mediaType", OCI_MANIFEST_TYPE, "config",
                  descriptor(CONFIG_TYPE, config), "layers", "annotations", annotations);
    return json_line(manifest);
}

bool oci_read_boot_manifest(const char *bytes, size_t length, boot_blobs_t *blobs, err_t *err)
{
    autojson json_t *manifest = json_parse_object(bytes, length, err);
    if (!manifest)
        return false;
    const json_t *annotations = json_object_get(manifest, "annotations");
    const char *schema = json_get_string(annotations, SCHEMA_KEY);
    int64_t later;
    if (schema && text_to_int(schema, 2, INT64_MAX, &later))
        return err_set(err, "it is in a format that needs a newer shed-server");
    for (boot_part_t part = 0; part < BOOT_PARTS; part++) {
        oci_blob_t *blob = &blobs->parts[part];
        if (!oci_digest_parse(json_get_string(annotations, parts[part].digest_key), &blob->sum))
            return err_set(err, "its manifest names no %s in %s", parts[part].name,
                           parts[part].digest_key);
        const char *size = json_get_string(annotations, parts[part].size_key);
        if (!size || !text_to_int(size, 0, INT64_MAX, &blob->size))
            blob->size = 0;
    }
    return true;
}

json_t *oci_index_new(void)
{
    return json_pack("{si ss s[]}", "schemaVersion", 2, "mediaType", INDEX_TYPE, "manifests");
}

void oci_index_put(json_t *index, const char *manifest, const char *tag)
{
    autojson json_t *entry = descriptor(OCI_MANIFEST_TYPE, manifest);
    if (tag)
        json_object_set_new(entry, "annotations", json_pack("{ss}", REF_NAME, tag));
    json_t *entries = json_array();
    bool listed = false;
    const json_t *old_entries = json_object_get(index, "manifests");
    for (size_t i = 0; i < json_array_size(old_entries); i++) {
        json_t *old = json_array_get(old_entries, i);
        json_t *annotations = json_object_get(old, "annotations");
        if (tag && str_equal(json_get_string(annotations, REF_NAME), tag))
            json_object_del(annotations, REF_NAME);
        bool same = str_equal(json_get_string(old, "digest"), json_get_string(entry, "digest"));
        listed |= same;
        if (!same || !tag || json_get_string(annotations, REF_NAME))
            json_array_append(entries, old);
    }
    if (tag || !listed)
        json_array_append(entries, entry);
    json_object_set_new(index, "manifests", entries);
}
