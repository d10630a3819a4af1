#include "actors/store/base.h"

#include <string.h>

#include "actors/runtime/worker.h"
#include "actors/store/cache.h"
#include "actors/store/layout/labels.h"
#include "actors/store/layout/stage.h"
#include "actors/store/slow.h"

// The cache's files never change, so they are hard-linked where they can be.
static bool stage_file(actor_t *worker, const stage_t *stage, const oci_blob_t *blob,
                       const char *file, err_t *err)
{
    autofree char *path = stage_path(stage, &blob->sum);
    return stage_borrow(stage, blob, false) ||
           ((link(file, path) == 0 || copy_file(worker, file, path, err)) && seal_file(path, err));
}

static bool stage_entry(actor_t *worker, const stage_t *stage, const cache_entry_t *entry,
                        image_t *image, err_t *err)
{
    for (boot_part_t part = 0; part < BASE_PARTS; part++)
        if (!stage_file(worker, stage, &entry->blobs.parts[part], entry->files[part], err))
            return false;
    autofree char *manifest = oci_boot_manifest(BASE_IMAGE, &entry->blobs);
    autofree char *config = oci_boot_config();
    image_free(image);
    image->boot = entry->blobs;
    image->derived = json_pack("{sb}", DERIVED_BUILT_HERE, true);
    return stage_put(stage, config, strlen(config), err) &&
           stage_put(stage, manifest, strlen(manifest), err) &&
           oci_manifest_read(manifest, strlen(manifest), &image->manifest, err);
}

static bool import(actor_t *worker, const ensure_t *job, const cache_entry_t *entry,
                   const naming_t *naming, image_t *image, err_t *err)
{
    autostage stage_t *stage = stage_open(job->images_dir, NULL, err);
    return (stage && stage_entry(worker, stage, entry, image, err) &&
            stage_commit(stage, image, naming, err)) ||
           err_wrap(err, "cannot add the base image to the store");
}

// The name of the cache's entry that holds the image, or NULL.
static char *find_in_cache(actor_t *worker, const sha256_t *wanted)
{
    autostrv strv_t keys = {0};
    cache_list(worker, &keys);
    for (size_t i = 0; i < keys.count; i++) {
        boot_blobs_t blobs;
        if (!cache_peek(worker, keys.items[i], &blobs))
            continue;
        autofree char *manifest = oci_boot_manifest(BASE_IMAGE, &blobs);
        sha256_t sum = sha256_bytes(manifest, strlen(manifest));
        if (str_equal(sum.hex, wanted->hex))
            return xstrdup(keys.items[i]);
    }
    return NULL;
}

bool base_is_own(actor_t *worker, const image_t *image)
{
    if (json_is_true(json_object_get(image->derived, DERIVED_BUILT_HERE)))
        return true;
    autofree char *key = find_in_cache(worker, &image->manifest.itself.sum);
    return key != NULL;
}

bool base_restore(actor_t *worker, const ensure_t *job, const sha256_t *manifest, image_t *image,
                  err_t *err)
{
    autofree char *key = find_in_cache(worker, manifest);
    if (!key)
        return false;
    worker_warn(worker, "%s. Restoring it from the cache", err->text);
    autoentry cache_entry_t *entry = cache_open(worker, key, err);
    // The entry may have been built anew while we waited for it.
    autoimage image_t imported = {0};
    return entry && import(worker, job, entry, &(naming_t){0}, &imported, err) &&
           layout_open(job->images_dir, manifest, image, err);
}

static bool renew(actor_t *worker, const ensure_t *job, const source_t *source, const char *tag,
                  image_t *image, err_t *err)
{
    autoentry cache_entry_t *entry = cache_provide(worker, source, err);
    return entry &&
           import(worker, job, entry, &(naming_t){.tag = tag, .origin = source->key}, image, err);
}

// The tag records the source that it came from, so the usual case does not need the cache.
bool base_provide(actor_t *worker, const ensure_t *job, image_t *image, err_t *err)
{
    autolabel label_t tag = {0};
    bool usable = label_read_tag(job->images_dir, BASE_IMAGE, &tag, err) &&
                  layout_open(job->images_dir, &tag.manifest, image, err);
    autosource source_t *source = source_find(&product_base, job->recipe, err);
    // A tag with no origin was set by a person, whose choice stands.
    if (usable && (!tag.origin || (source && str_equal(tag.origin, source->key))))
        return true;
    if (source && renew(worker, job, source, BASE_IMAGE, image, err))
        return true;
    if (!usable)
        return false;
    oci_digest_t earlier = oci_digest_format(&tag.manifest);
    return err_code(err, err->code, "%s\nThe earlier base image still works, with --image %s",
                    err->text, earlier.text);
}

bool base_provide_kernel(actor_t *worker, const ensure_t *job, image_t *image, err_t *err)
{
    if (!base_provide(worker, job, image, err))
        return false;
    if (oci_blob_is_set(&image->manifest.boot.parts[BOOT_MODULES]))
        return true;
    autosource source_t *source = source_find(&product_base, job->recipe, err);
    return source && renew(worker, job, source, NULL, image, err);
}
