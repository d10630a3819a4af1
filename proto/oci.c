#include "proto/oci.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/strv.h"
#include "base/text.h"
#include "proto/errors.h"

#define CONFIG_TYPE "application/vnd.oci.image.config.v1+json"
#define DOCKER_CONFIG_TYPE "application/vnd.docker.container.image.v1+json"
#define BOOT_BLOB_TYPE "application/vnd.shed.boot.v1"
#define SCHEMA_KEY "io.shed.schema-version"
#define SCHEMA_VERSION "1"

enum {
    TAG_LENGTH_MAX = 128,
    PLATFORMS_LISTED_MAX = 20,
};

#if defined(__aarch64__) || defined(OCI_AS_ARM64) // a test's server stands in for a Mac's
const char oci_architecture[] = "arm64", oci_platform[] = "linux/arm64";
#elif defined(__x86_64__)
const char oci_architecture[] = "amd64", oci_platform[] = "linux/amd64";
#else
#error "shed runs on amd64 and arm64"
#endif

static const struct {
    const char *name, *digest_key, *size_key;
} parts[BOOT_PARTS] = {
    [BOOT_LOWER] = {"root filesystem", "io.shed.rootfs.erofs.digest", "io.shed.rootfs.erofs.size"},
    [BOOT_KERNEL] = {"kernel", "io.shed.kernel.digest", "io.shed.kernel.size"},
    [BOOT_MODULES] = {"module archive", "io.shed.modules.digest", "io.shed.modules.size"},
    [BOOT_INITRD] = {"initrd", "io.shed.initrd.digest", "io.shed.initrd.size"},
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

bool oci_tag_check(const char *tag, err_t *err)
{
    return (tag && oci_tag_valid(tag)) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "invalid tag '%.200s': use up to %d letters, digits, '_', '.' and '-', and "
                    "begin with none of the last two",
                    tag ? tag : "", TAG_LENGTH_MAX);
}

const char *boot_part_name(boot_part_t part)
{
    return parts[part].name;
}

oci_blob_t oci_blob_of(const char *bytes, size_t length)
{
    return (oci_blob_t){sha256_bytes(bytes, length), (int64_t)length};
}

bool oci_read_descriptor(const json_t *descriptor, oci_blob_t *blob)
{
    blob->size = json_get_int(descriptor, "size");
    return blob->size >= 0 && oci_digest_parse(json_get_string(descriptor, "digest"), &blob->sum);
}

json_t *oci_descriptor(const char *type, const oci_blob_t *blob)
{
    oci_digest_t digest = oci_digest_format(&blob->sum);
    return json_pack("{ss* ss sI}", "mediaType", type, "digest", digest.text, "size",
                     (json_int_t)blob->size);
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

static char *write_manifest(json_t *layers, json_t *annotations)
{
    autofree char *config = oci_boot_config();
    oci_blob_t blob = oci_blob_of(config, strlen(config));
    autojson json_t *manifest =
        json_pack("{si ss so so so*}", "schemaVersion", 2, "mediaType", OCI_MANIFEST_TYPE, "config",
                  oci_descriptor(CONFIG_TYPE, &blob), "layers", layers, "annotations", annotations);
    return json_line(manifest);
}

char *oci_boot_manifest(const char *variant, const boot_blobs_t *blobs)
{
    json_t *annotations =
        json_pack("{ss ss}", SCHEMA_KEY, SCHEMA_VERSION, "io.shed.variant", variant);
    for (boot_part_t part = 0; part < BASE_PARTS; part++) {
        oci_digest_t digest = oci_digest_format(&blobs->parts[part].sum);
        json_put_string(annotations, parts[part].digest_key, digest.text);
        put_size(annotations, parts[part].size_key, blobs->parts[part].size);
    }
    put_size(annotations, "io.shed.rootfs.logical-size", blobs->parts[BOOT_LOWER].size);
    return write_manifest(json_array(), annotations);
}

char *oci_keeper_manifest(const boot_blobs_t *blobs)
{
    json_t *layers = json_array();
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        if (oci_blob_is_set(&blobs->parts[part]))
            json_array_append_new(layers, oci_descriptor(BOOT_BLOB_TYPE, &blobs->parts[part]));
    return write_manifest(layers, NULL);
}

const char *oci_manifest_annotation(const oci_manifest_t *manifest, const char *key)
{
    return json_get_string(json_object_get(manifest->json, "annotations"), key);
}

static bool read_boot(oci_manifest_t *self, err_t *err)
{
    const char *schema = oci_manifest_annotation(self, SCHEMA_KEY);
    int64_t later;
    if (schema && text_to_int(schema, 2, INT64_MAX, &later))
        return err_set(err, "it is in a format that needs a newer shed-server");
    self->prebuilt = oci_manifest_annotation(self, parts[BOOT_LOWER].digest_key) != NULL;
    oci_blob_t *blobs = self->boot.parts;
    for (boot_part_t part = 0; self->prebuilt && part < BOOT_PARTS; part++) {
        const char *digest = oci_manifest_annotation(self, parts[part].digest_key);
        if ((part == BOOT_LOWER || !str_empty(digest)) &&
            !oci_digest_parse(digest, &blobs[part].sum))
            return err_set(err, "its annotation %s is not a digest", parts[part].digest_key);
        const char *size = oci_manifest_annotation(self, parts[part].size_key);
        if (!size || !text_to_int(size, 0, INT64_MAX, &blobs[part].size))
            blobs[part].size = 0;
    }
    if (!self->prebuilt || oci_blob_is_set(&blobs[BOOT_INITRD]))
        return true;
    boot_part_t missing = oci_blob_is_set(&blobs[BOOT_MODULES]) ? BOOT_KERNEL : BOOT_INITRD;
    return oci_blob_is_set(&blobs[missing]) ||
           err_set(err, "its manifest names no %s in %s", parts[missing].name,
                   parts[missing].digest_key);
}

static bool read_layers(oci_manifest_t *self, err_t *err)
{
    const json_t *layers = json_object_get(self->json, "layers");
    if (json_array_size(layers) > OCI_LAYERS_MAX)
        return err_set(err, "it has more than the limit of %d layers", OCI_LAYERS_MAX);
    self->layer_count = json_array_size(layers);
    self->layers = xcalloc(self->layer_count + 1, sizeof *self->layers);
    for (size_t i = 0; i < self->layer_count; i++) {
        const json_t *layer = json_array_get(layers, i);
        const char *type = json_get_string(layer, "mediaType");
        if (!oci_read_descriptor(layer, &self->layers[i]))
            return err_set(err, "its layer %zu has no valid sha256 digest and size", i + 1);
        if (!self->prebuilt && type && (!strstr(type, ".tar") || strstr(type, "encrypted")))
            return err_set(err, "its layer %zu is a %.200s, not a filesystem", i + 1, type);
    }
    return true;
}

bool oci_manifest_read(const char *bytes, size_t length, oci_manifest_t *self, err_t *err)
{
    *self = (oci_manifest_t){.json = json_parse_object(bytes, length, err),
                             .itself = oci_blob_of(bytes, length)};
    if (!self->json)
        return err_wrap(err, "its manifest is unreadable");
    if (json_get_int(self->json, "schemaVersion") != 2)
        return err_set(err, "its manifest is not of schema version 2; push it again with a "
                            "current tool");
    bool docker = str_equal(json_get_string(self->json, "mediaType"), DOCKER_MANIFEST_TYPE);
    self->media_type = docker ? DOCKER_MANIFEST_TYPE : OCI_MANIFEST_TYPE;
    const json_t *config = json_object_get(self->json, "config");
    const char *type = json_get_string(config, "mediaType");
    if (type && !str_equal(type, CONFIG_TYPE) && !str_equal(type, DOCKER_CONFIG_TYPE))
        return err_set(err, "it is not an image: its config is a %.200s", type);
    if (!oci_read_descriptor(config, &self->config) || self->config.size > OCI_DOCUMENT_MAX)
        return err_set(err, "its manifest names no config of at most %d bytes", OCI_DOCUMENT_MAX);
    return read_boot(self, err) && read_layers(self, err);
}

void oci_manifest_free(oci_manifest_t *manifest)
{
    json_decref(manifest->json);
    free(manifest->layers);
    *manifest = (oci_manifest_t){0};
}

bool oci_platform_check(const char *platform, err_t *err)
{
    size_t length = strspn(platform, "abcdefghijklmnopqrstuvwxyz0123456789./");
    return (str_starts(platform, "linux/") && !platform[length] && !str_ends(platform, "/")) ||
           err_code(err, ERR_INVALID_REQUEST, "invalid platform '%.100s'; write it like %s",
                    platform, oci_platform);
}

// An index's "platform" and a config have the same members.
static char *platform_of(const json_t *object, bool with_variant)
{
    const char *os = json_get_string(object, "os"), *variant = json_get_string(object, "variant");
    const char *architecture = json_get_string(object, "architecture");
    with_variant = with_variant && !str_empty(variant);
    return xasprintf("%.40s/%.40s%s%.40s", str_empty(os) ? "linux" : os,
                     str_empty(architecture) ? oci_architecture : architecture,
                     with_variant ? "/" : "", with_variant ? variant : "");
}

// 0 if it does not fit, and more the better it does. The baseline variant runs everywhere.
static int platform_fit(const json_t *object, const char *wanted)
{
    autofree char *full = platform_of(object, true), *bare = platform_of(object, false);
    autofree char *prefix = xasprintf("%s/", full);
    if (str_equal(full, wanted))
        return 3;
    if (str_equal(bare, wanted))
        return str_ends(full, "/v1") || str_ends(full, "/v8") ? 2 : 1;
    return str_starts(wanted, prefix);
}

bool oci_config_check(const json_t *config, const char *platform, err_t *err)
{
    autofree char *actual = platform_of(config, true);
    return platform_fit(config, platform) ||
           err_set(err, "it is built for %s, not for %s", actual, platform);
}

bool oci_is_index(const json_t *document)
{
    return json_is_array(json_object_get(document, "manifests"));
}

bool oci_index_choose(const json_t *index, const char *platform, oci_blob_t *chosen, err_t *err)
{
    const json_t *entries = json_object_get(index, "manifests");
    autostrv strv_t others = {0};
    int best = 0;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        const json_t *its = json_object_get(entry, "platform");
        int fit = its ? 2 * platform_fit(its, platform) : 1;
        autofree char *name = platform_of(its, true);
        oci_blob_t blob;
        if (fit > best && oci_read_descriptor(entry, &blob)) {
            best = fit;
            *chosen = blob;
        } else if (!str_starts(name, "unknown/") && others.count < PLATFORMS_LISTED_MAX &&
                   !strv_has(&others, name)) {
            strv_add(&others, name);
        }
    }
    autofree char *list = strv_join(&others, ", ");
    return best || err_set(err, "it has no build for %s; it has: %s", platform,
                           others.count ? list : "none");
}

json_t *oci_index_new(void)
{
    return json_pack("{si ss s[]}", "schemaVersion", 2, "mediaType", OCI_INDEX_TYPE, "manifests");
}

void oci_index_drop(json_t *index, const strv_t *tags, const strv_t *manifests)
{
    json_t *entries = json_object_get(index, "manifests");
    autojson json_t *old_entries = json_copy(entries);
    json_array_clear(entries);
    for (size_t i = 0; i < json_array_size(old_entries); i++) {
        json_t *entry = json_array_get(old_entries, i);
        json_t *annotations = json_object_get(entry, "annotations");
        oci_blob_t blob;
        if (strv_has_sorted(tags, json_get_string(annotations, OCI_REF_NAME)))
            json_object_del(annotations, OCI_REF_NAME);
        if (!oci_read_descriptor(entry, &blob) || !strv_has_sorted(manifests, blob.sum.hex))
            json_array_append(entries, entry);
    }
}

void oci_index_put(json_t *index, const oci_manifest_t *manifest, const char *tag)
{
    autojson json_t *entry = oci_descriptor(manifest->media_type, &manifest->itself);
    if (tag) {
        json_object_set_new(entry, "annotations", json_pack("{ss}", OCI_REF_NAME, tag));
        oci_index_drop(index, &(strv_t){(char *[]){(char *)tag}, 1}, NULL);
    }
    json_t *entries = json_array();
    bool listed = false;
    const json_t *old_entries = json_object_get(index, "manifests");
    for (size_t i = 0; i < json_array_size(old_entries); i++) {
        json_t *old = json_array_get(old_entries, i);
        bool same = str_equal(json_get_string(old, "digest"), json_get_string(entry, "digest"));
        listed |= same;
        if (!same || !tag || json_get_string(json_object_get(old, "annotations"), OCI_REF_NAME))
            json_array_append(entries, old);
    }
    if (tag || !listed)
        json_array_append(entries, entry);
    json_object_set_new(index, "manifests", entries);
}
