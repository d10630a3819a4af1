#include "actors/store/ensure.h"

#include <string.h>

#include "actors/runtime/worker.h"
#include "actors/store/cache.h"
#include "base/file.h"
#include "base/text.h"

#define BASE_IMAGE "base"

enum {
    REF_QUOTED_MAX = 200,
    NAMES_LISTED_MAX = 20,
};

static bool import(actor_t *worker, ensure_t *self, const cache_entry_t *entry,
                   const layout_label_t *label, err_t *err)
{
    autofree char *manifest = oci_boot_manifest(BASE_IMAGE, &entry->blobs);
    self->manifest = sha256_bytes(manifest, strlen(manifest));
    self->blobs = entry->blobs;
    return layout_import(worker, self->images_dir, manifest, entry->files, label, err) ||
           err_wrap(err, "cannot add the base image to the store");
}

// The name of the cache's entry that holds the image which `self` wants, or NULL.
static char *find_in_cache(actor_t *worker, const ensure_t *self)
{
    autostrv strv_t keys = {0};
    cache_list(worker, &keys);
    for (size_t i = 0; i < keys.count; i++) {
        boot_blobs_t blobs;
        if (!cache_peek(worker, keys.items[i], &blobs))
            continue;
        autofree char *manifest = oci_boot_manifest(BASE_IMAGE, &blobs);
        sha256_t sum = sha256_bytes(manifest, strlen(manifest));
        if (str_equal(sum.hex, self->manifest.hex))
            return xstrdup(keys.items[i]);
    }
    return NULL;
}

// Only the very same image will do: a shed's writable layer was made on top of it.
static bool ensure_digest(actor_t *worker, ensure_t *self, err_t *err)
{
    if (layout_find(self->images_dir, &self->manifest, &self->blobs, err))
        return true;
    autofree char *key = find_in_cache(worker, self);
    if (!key)
        return err_code(err, err->code,
                        "%s. The cache has no copy: restore it from a backup or from another "
                        "server that has this image. New sheds can use '" BASE_IMAGE "'",
                        err->text);
    worker_warn(worker, "%s. Restoring it from the cache", err->text);
    autoentry cache_entry_t *entry = cache_open(worker, key, err);
    // The entry may have been built anew while we waited for it.
    sha256_t wanted = self->manifest;
    bool imported = entry && import(worker, self, entry, NULL, err);
    self->manifest = wanted;
    return imported && layout_find(self->images_dir, &wanted, &self->blobs, err);
}

static bool fail_unknown(const ensure_t *self, err_t *err)
{
    autostrv strv_t tags = {0};
    layout_list_tags(self->images_dir, &tags);
    autobuf buf_t names = {0};
    buf_puts(&names, BASE_IMAGE);
    for (size_t i = 0; i < tags.count && i < NAMES_LISTED_MAX; i++)
        if (!str_equal(tags.items[i], BASE_IMAGE))
            buf_printf(&names, ", %s", tags.items[i]);
    autofree char *ref = text_clean(self->ref, text_fit(self->ref, REF_QUOTED_MAX), TEXT_ONE_LINE);
    return err_code(err, ERR_UNKNOWN_IMAGE, "unknown image '%s'; this server has: %s%s", ref,
                    buf_data(&names), tags.count > NAMES_LISTED_MAX ? " and more" : "");
}

static bool ensure_tag(actor_t *worker, ensure_t *self, err_t *err)
{
    layout_tag_t tag;
    if (!oci_tag_valid(self->ref))
        return fail_unknown(self, err);
    if (!layout_read_tag(self->images_dir, self->ref, &tag, err))
        return err->code == ERR_UNKNOWN_IMAGE ? fail_unknown(self, err) : false;
    self->manifest = tag.manifest;
    return ensure_digest(worker, self, err);
}

static bool renew_base(actor_t *worker, ensure_t *self, const source_t *source, err_t *err)
{
    autoentry cache_entry_t *entry = cache_provide(worker, source, err);
    const layout_label_t label = {.tag = BASE_IMAGE, .origin = source->key};
    return entry && import(worker, self, entry, &label, err);
}

// The tag records the source that it came from, so the usual case needs neither cache nor lock.
static bool ensure_base(actor_t *worker, ensure_t *self, err_t *err)
{
    layout_tag_t tag;
    bool usable = layout_read_tag(self->images_dir, BASE_IMAGE, &tag, err) &&
                  layout_find(self->images_dir, &tag.manifest, &self->blobs, err);
    autosource source_t *source = source_find(self->recipe, err);
    // A tag with no origin was set by a person, whose choice stands.
    if (usable && (!tag.origin[0] || (source && str_equal(tag.origin, source->key)))) {
        self->manifest = tag.manifest;
        return true;
    }
    if (source && renew_base(worker, self, source, err))
        return true;
    if (!usable)
        return false;
    oci_digest_t earlier = oci_digest_format(&tag.manifest);
    return err_code(err, err->code, "%s\nThe earlier base image still works, with --image %s",
                    err->text, earlier.text);
}

void ensure_run(actor_t *worker, void *job)
{
    ensure_t *self = job;
    if (str_equal(self->ref, BASE_IMAGE))
        self->succeeded = ensure_base(worker, self, &self->err);
    else if (oci_digest_parse(self->ref, &self->manifest))
        self->succeeded = ensure_digest(worker, self, &self->err);
    else
        self->succeeded = ensure_tag(worker, self, &self->err);
    // Whoever still waits did not cancel.
    if (!self->succeeded && worker_cancelled(worker))
        err_code(&self->err, ERR_SHUTTING_DOWN, "the server is shutting down");
}
