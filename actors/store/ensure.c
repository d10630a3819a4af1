#include "actors/store/ensure.h"

#include <string.h>

#include "actors/runtime/worker.h"
#include "actors/store/base.h"
#include "actors/store/cache.h"
#include "actors/store/layout/labels.h"
#include "actors/store/transfer.h"
#include "base/text.h"
#include "proto/oci_ref.h"

enum {
    REF_QUOTED_MAX = 200,
    NAMES_LISTED_MAX = 20,
};

// Only the very same image will do: a shed's writable layer was made on top of it.
static bool open_manifest(actor_t *worker, ensure_t *self, const sha256_t *manifest, err_t *err)
{
    if (layout_open(self->images_dir, manifest, &self->image, err) ||
        base_restore(worker, self, manifest, &self->image, err))
        return true;
    return err_code(err, err->code,
                    "%s. The cache has no copy: pull it again by this digest, or load it from a "
                    "backup or from another server. New sheds can use '" BASE_IMAGE "'",
                    err->text);
}

// `why` may be NULL.
static bool fail_unknown(const ensure_t *self, const char *why, err_t *err)
{
    autolabels labels_t labels = labels_list(self->images_dir);
    autostrv strv_t names = {0};
    strv_add(&names, BASE_IMAGE);
    for (size_t i = 0; i < self->block->image_aliases.count; i += 2)
        if (!strv_has(&names, self->block->image_aliases.items[i]))
            strv_add(&names, self->block->image_aliases.items[i]);
    for (size_t i = 0; i < labels.count && names.count <= NAMES_LISTED_MAX; i++)
        if (labels.items[i].tag && !strv_has(&names, labels.items[i].tag))
            strv_add(&names, labels.items[i].tag);
    autobuf buf_t list = {0};
    for (size_t i = 0; i < names.count && i < NAMES_LISTED_MAX; i++)
        buf_printf(&list, "%s%s", i ? ", " : "", names.items[i]);
    autofree char *ref = text_clean(self->ref, text_fit(self->ref, REF_QUOTED_MAX), TEXT_ONE_LINE);
    return err_code(err, ERR_UNKNOWN_IMAGE, "unknown image '%s'; this server has: %s%s%s%s", ref,
                    buf_data(&list), names.count > NAMES_LISTED_MAX ? " and more" : "",
                    why ? "\n" : "", why ? why : "");
}

static bool pull(actor_t *worker, ensure_t *self, err_t *err)
{
    oci_ref_t ref;
    if (str_starts(self->ref, OCI_DIGEST_PREFIX))
        return fail_unknown(self, NULL, err);
    if (!oci_ref_parse(self->ref, &ref, err))
        return fail_unknown(self, err->text, err);
    if (str_equal(self->block->pull_policy, "never"))
        return fail_unknown(self, "pull_policy is 'never'; fetch it with 'shed image pull'", err);
    const msg_image_pull_t order = {.ref = ref.text};
    if (transfer_pull(worker, self->block, &order, &self->image, err))
        return true;
    // A single word that no registry answered for is more likely a mistyped tag.
    bool unknown = err->code == ERR_IMAGE_NOT_FOUND ||
                   (err->code == ERR_CONNECT_FAILED && oci_tag_valid(self->ref));
    return unknown ? fail_unknown(self, err->text, err) : err_set(err, "%s", err->text);
}

static bool find(actor_t *worker, ensure_t *self, err_t *err)
{
    if (str_equal(self->ref, BASE_IMAGE))
        return base_provide(worker, self, &self->image, err);
    autolabel label_t label = {0};
    if (!label_resolve(self->images_dir, self->ref, &label, err))
        return err->code == ERR_UNKNOWN_IMAGE && pull(worker, self, err);
    if (label.tag || !label.ref || str_equal(self->block->pull_policy, "never"))
        return open_manifest(worker, self, &label.manifest, err);
    return (!str_equal(self->block->pull_policy, "always") &&
            layout_open(self->images_dir, &label.manifest, &self->image, err)) ||
           pull(worker, self, err);
}

static bool has_part(const ensure_t *self, boot_part_t part)
{
    const oci_blob_t *blob = &self->image.boot.parts[part];
    return oci_blob_is_set(blob) && layout_check_blob(self->images_dir, blob, &(err_t){0});
}

// A plain image boots on the base's kernel. Its record then keeps that one, so that its sheds start
// without a build, whatever becomes of the base.
static bool lend_kernel(actor_t *worker, ensure_t *self, err_t *err)
{
    if (!self->needs_kernel || self->image.manifest.prebuilt ||
        (has_part(self, BOOT_KERNEL) && has_part(self, BOOT_MODULES)))
        return true;
    autoimage image_t base = {0};
    if (!base_provide_kernel(worker, self, &base, err))
        return err_wrap(err, "image '%.200s' boots on the base image's kernel", self->ref);
    self->image.boot.parts[BOOT_KERNEL] = base.boot.parts[BOOT_KERNEL];
    self->image.boot.parts[BOOT_MODULES] = base.boot.parts[BOOT_MODULES];
    autoclose int lock = layout_lock(self->images_dir, err);
    return lock >= 0 && layout_write_derived(self->images_dir, &self->image, err);
}

static bool check_platform(const ensure_t *self, err_t *err)
{
    return oci_config_check(self->image.config, oci_platform, err) ||
           err_code(err, ERR_INVALID_REQUEST, "image '%.200s' cannot run here: %s", self->ref,
                    err->text);
}

// The kernel's erofs driver is not made for hostile input, and a bug in it would give away the
// host.
static bool check_mountable(actor_t *worker, const ensure_t *self, err_t *err)
{
    oci_digest_t digest = oci_digest_format(&self->image.manifest.itself.sum);
    return self->needs_kernel || !self->image.manifest.prebuilt ||
           strv_has(&self->block->trusted_images, digest.text) ||
           base_is_own(worker, &self->image) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "image '%.200s' brings a filesystem that was made elsewhere, which a container "
                    "would have the host's kernel mount. Use a VM backend; or, if you trust its "
                    "maker with this host, add %s to container.trusted_images in server.yaml",
                    self->ref, digest.text);
}

// It is used from the cache, which keeps the latest even when another version of shed sweeps.
static bool find_9p_kernel(actor_t *worker, ensure_t *self, err_t *err)
{
    autosource source_t *source = source_find(&product_9p_kernel, self->recipe, err);
    autoentry cache_entry_t *entry = source ? cache_provide(worker, source, err) : NULL;
    for (boot_part_t part = 0; entry && part < BASE_PARTS; part++)
        self->kernel_files[part] = xstrdup(entry->files[part]);
    return entry;
}

void ensure_run(actor_t *worker, void *job)
{
    ensure_t *self = job;
    err_t *err = &self->err;
    self->succeeded = self->kernel_9p ? find_9p_kernel(worker, self, err)
                                      : find(worker, self, err) && check_platform(self, err) &&
                                            check_mountable(worker, self, err) &&
                                            lend_kernel(worker, self, err);
    // Whoever still waits did not cancel.
    if (!self->succeeded && worker_cancelled(worker))
        err_code(err, ERR_SHUTTING_DOWN, "the server is shutting down");
}
