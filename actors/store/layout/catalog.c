#include "actors/store/layout/catalog.h"

#include <string.h>
#include <sys/stat.h>

#include "actors/store/layout/labels.h"
#include "actors/store/layout/pins.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/version.h"

typedef struct {
    const char *root;
    json_t *pins, *entries;
    json_t *index; // by key_of() a label, the first entry that stands for it
} listing_t;

#define autolisting __attribute__((cleanup(listing_free)))

static void listing_free(listing_t *self)
{
    json_decref(self->pins);
    json_decref(self->entries);
    json_decref(self->index);
}

static bool resolve(const char *root, const char *name, label_t *label, image_t *image, err_t *err)
{
    if (label_resolve(root, name, label, err) &&
        (!image || layout_read(root, &label->manifest, image, err)))
        return true;
    return err->code == ERR_UNKNOWN_IMAGE &&
           err_code(err, ERR_IMAGE_NOT_FOUND, "image '%.200s' not found; see 'shed image ls'",
                    name);
}

bool catalog_find(const char *root, const char *name, image_t *image, err_t *err)
{
    autolabel label_t label = {0};
    return resolve(root, name, &label, image, err);
}

static struct stat blob_status(const char *root, const oci_blob_t *blob)
{
    autofree char *path = layout_blob_path(root, &blob->sum);
    struct stat status;
    return oci_blob_is_set(blob) && stat(path, &status) == 0 ? status : (struct stat){0};
}

static const char *source_ref(const image_t *image)
{
    const char *ref = json_get_string(image->derived, "source_ref");
    return ref ? ref : oci_manifest_annotation(&image->manifest, OCI_SOURCE_REF);
}

static json_t *describe_blob(const json_t *descriptor)
{
    const char *type = json_get_string(descriptor, "mediaType");
    return json_pack("{ss ss sI sO*}", "media_type", type ? type : "", "digest",
                     json_get_string(descriptor, "digest"), "size",
                     (json_int_t)json_get_int(descriptor, "size"), "annotations",
                     json_object_get(descriptor, "annotations"));
}

static void put_digest(json_t *object, const char *key, const oci_blob_t *blob)
{
    oci_digest_t digest = oci_digest_format(&blob->sum);
    json_put_string(object, key, oci_blob_is_set(blob) ? digest.text : NULL);
}

// Each layer with the step of the config's history that made it.
static json_t *describe_layers(const image_t *image)
{
    const json_t *layers = json_object_get(image->manifest.json, "layers");
    const json_t *history = json_object_get(image->config, "history");
    json_t *described = json_array();
    for (size_t i = 0, step = 0; i < json_array_size(layers); i++, step++) {
        while (json_is_true(json_object_get(json_array_get(history, step), "empty_layer")))
            step++;
        json_t *layer = describe_blob(json_array_get(layers, i));
        for (const char *const *key = STRINGS("created", "created_by"); *key; key++)
            json_put_string(layer, *key, json_get_string(json_array_get(history, step), *key));
        json_array_append_new(described, layer);
    }
    return described;
}

json_t *catalog_describe(const char *root, const image_t *image)
{
    const oci_manifest_t *manifest = &image->manifest;
    const oci_blob_t *parts = image->boot.parts;
    json_t *out = json_pack(
        "{si ss so so sO*}", "schema_version", 2, "media_type", manifest->media_type, "config",
        describe_blob(json_object_get(manifest->json, "config")), "layers", describe_layers(image),
        "annotations", json_object_get(manifest->json, "annotations"));
    put_digest(out, "digest", &manifest->itself);
    put_digest(out, "kernel_digest", &parts[BOOT_KERNEL]);
    put_digest(out, "initrd_digest", &parts[BOOT_INITRD]);
    json_put_string(out, "arch", json_get_string(image->config, "architecture"));
    json_put_string(out, "source_ref", source_ref(image));
    json_put_string(out, "source_ref_digest", json_get_string(image->derived, "source_ref_digest"));
    json_put_string(out, "variant", oci_manifest_annotation(manifest, "io.shed.variant"));
    json_put_int(out, "kernel_size", blob_status(root, &parts[BOOT_KERNEL]).st_size);
    json_put_int(out, "initrd_size", blob_status(root, &parts[BOOT_INITRD]).st_size);
    struct stat lower = blob_status(root, &parts[BOOT_LOWER]);
    json_put_int(out, "rootfs_logical_size", lower.st_size);
    json_put_int(out, "rootfs_physical_size", lower.st_blocks * 512);
    const char *created = json_get_string(image->config, "created");
    timestamp_t added = timestamp_format(blob_status(root, &manifest->itself).st_mtime * 1000000);
    json_put_string(out, "created_at", created ? created : added.text);
    return out;
}

static char *key_of(const label_t *label)
{
    return label->tag ? xasprintf("tag %s", label->tag)
                      : xasprintf("%s %s", label->manifest.hex, label->ref ? label->ref : "");
}

static void index_entry(listing_t *self, const label_t *label, json_t *entry)
{
    autofree char *key = key_of(label);
    if (!json_object_get(self->index, key))
        json_object_set_nocheck(self->index, key, entry);
}

static json_t *add_entry(listing_t *self, const label_t *label)
{
    oci_digest_t digest = oci_digest_format(&label->manifest);
    const char *name = label->tag ? label->tag : label->ref;
    err_t ignored;
    autoimage image_t image = {0};
    bool known = label->manifest.hex[0] != '\0';
    bool cached = known && layout_read(self->root, &label->manifest, &image, &ignored) &&
                  layout_check(self->root, &image, &ignored);
    const oci_blob_t *lower = &image.boot.parts[BOOT_LOWER];
    autofree char *path = layout_blob_path(self->root, &lower->sum);
    json_t *entry = json_pack("{ss ss sb sb sI}", "name", name ? name : digest.text, "source",
                              name ? "user" : "dangling", "cached", cached, "in_use",
                              json_object_get(self->pins, digest.text) != NULL, "size_bytes",
                              (json_int_t)(cached ? blob_status(self->root, lower).st_size : 0));
    json_put_string(entry, "path", cached ? path : NULL);
    json_put_string(entry, "docker_ref", label->ref);
    json_put_string(entry, "digest", known ? digest.text : NULL);
    json_put_string(entry, "tag", label->tag);
    if (cached && !layout_has_layers(self->root, &image))
        json_object_set_new(entry, "boot_only", json_true());
    json_array_append_new(self->entries, entry);
    // A tag's entry also stands for its ref, and any entry for its image.
    index_entry(self, label, entry);
    index_entry(self, &(label_t){.ref = label->ref, .manifest = label->manifest}, entry);
    index_entry(self, &(label_t){.manifest = label->manifest}, entry);
    return entry;
}

static json_t *entry_of(const listing_t *self, const label_t *label)
{
    autofree char *key = key_of(label);
    return json_object_get(self->index, key);
}

static json_t *entry_named(const listing_t *self, const char *name)
{
    for (size_t i = 0; i < json_array_size(self->entries); i++)
        if (str_equal(json_get_string(json_array_get(self->entries, i), "name"), name))
            return json_array_get(self->entries, i);
    return NULL;
}

// A configured image that is not there yet is listed too.
static json_t *mark_configured(listing_t *self, const char *name)
{
    err_t ignored;
    autolabel label_t label = {0};
    json_t *entry = label_resolve(self->root, name, &label, &ignored) ? entry_of(self, &label)
                                                                      : entry_named(self, name);
    if (!entry) {
        label_free(&label);
        *(oci_tag_valid(name) ? &label.tag : &label.ref) = xstrdup(name);
        entry = add_entry(self, &label);
    }
    json_put_string(entry, "source", "config");
    return entry;
}

static void mark_backend(listing_t *self, const backend_config_t *block, bool is_default)
{
    for (size_t i = 0; i < block->image_aliases.count; i += 2)
        json_put_string(mark_configured(self, block->image_aliases.items[i + 1]), "alias",
                        block->image_aliases.items[i]);
    json_t *entry = mark_configured(self, backend_config_image(block, block->default_image));
    if (is_default)
        json_object_set_new(entry, "is_default", json_true());
}

static bool list(const server_config_t *config, listing_t *self, err_t *err)
{
    const char *root = config->images_dir;
    *self = (listing_t){root, .entries = json_array(), .index = json_object()};
    autostrv strv_t manifests = {0};
    if (!pins_read(config, NULL, false, &self->pins, err))
        return false;
    if (!layout_list_images(root, &manifests, err))
        log_warn("%s", err->text);
    autolabels labels_t labels = labels_list(root);
    for (const label_t *label = labels.items; label < labels.items + labels.count; label++)
        if (!entry_of(self, label))
            add_entry(self, label);
    for (size_t i = 0; i < manifests.count; i++) {
        label_t nameless = {0};
        if (sha256_parse(manifests.items[i], &nameless.manifest) && !entry_of(self, &nameless))
            add_entry(self, &nameless);
    }
    const backend_config_t *block;
    for (size_t i = 0; (block = server_config_backend_at(config, i)); i++)
        mark_backend(self, block, block == server_config_default_backend(config));
    return true;
}

json_t *catalog_list(const server_config_t *config, err_t *err)
{
    autolisting listing_t listing = {0};
    return list(config, &listing, err) ? json_incref(listing.entries) : NULL;
}

json_t *catalog_inspect(const server_config_t *config, const char *name, err_t *err)
{
    const char *root = config->images_dir;
    autolabel label_t label = {0};
    autoimage image_t image = {0};
    autolisting listing_t listing = {0};
    if (!resolve(root, server_config_image(config, name), &label, &image, err) ||
        !list(config, &listing, err))
        return NULL;
    json_t *entry = entry_of(&listing, &label);
    if (!entry) {
        err_code(err, ERR_IMAGE_NOT_FOUND, "image '%.200s' not found", name);
        return NULL;
    }
    json_t *manifest = catalog_describe(root, &image);
    json_put_string(manifest, "backend", server_config_default_backend(config)->name);
    // The bundled extensions come from the server, to every guest that runs its agent.
    if (!oci_blob_is_set(&image.boot.parts[BOOT_INITRD]))
        json_object_set_new(manifest, "shed_ext_version", json_sprintf("v%s", shed_version));
    return json_pack("{sO so}", "image", entry, "manifest", manifest);
}

bool catalog_tag(const server_config_t *config, const char *source, const char *tag, err_t *err)
{
    const char *root = config->images_dir;
    autoclose int lock = oci_tag_check(tag, err) ? layout_lock(root, err) : -1;
    autoimage image_t image = {0};
    if (lock < 0 || !catalog_find(root, server_config_image(config, source), &image, err))
        return false;
    autolabel label_t label = {.tag = xstrdup(tag), .manifest = image.manifest.itself.sum};
    return layout_index_put(root, &image.manifest, tag, err) && label_write(root, &label, err);
}

// A pull gives a tag and a ref, which are shown as one entry and so go together.
static bool goes_with(const label_t *label, const label_t *named, const labels_t *all)
{
    if (!str_equal(label->manifest.hex, named->manifest.hex))
        return false;
    if (!named->tag)
        return !named->ref || str_equal(label->ref, named->ref);
    if (label->tag || !str_equal(label->ref, named->ref))
        return str_equal(label->tag, named->tag);
    for (const label_t *other = all->items; other < all->items + all->count; other++)
        if (other->tag && !str_equal(other->tag, named->tag) && str_equal(other->ref, label->ref) &&
            str_equal(other->manifest.hex, label->manifest.hex))
            return false;
    return true;
}

static bool check_unconfigured(const json_t *entry, const char *name, err_t *err)
{
    return !str_equal(json_get_string(entry, "source"), "config") ||
           err_code(err, ERR_IMAGE_IN_USE,
                    "image '%.200s' is the default_image or one of the image_aliases; change "
                    "server.yaml instead",
                    name);
}

static bool check_unpinned(const server_config_t *config, const sha256_t *manifest, err_t *err)
{
    autojson json_t *pins = NULL;
    oci_digest_t digest = oci_digest_format(manifest);
    if (!pins_read(config, NULL, true, &pins, err))
        return false;
    const char *user = json_get_string(pins, digest.text);
    return !user || err_code(err, ERR_IMAGE_IN_USE, "image %s is in use by %s", digest.text, user);
}

static bool remove_labels(const char *root, const label_t *named, const labels_t *all, err_t *err)
{
    autostrv strv_t tags = {0};
    for (const label_t *label = all->items; label < all->items + all->count; label++) {
        if (!goes_with(label, named, all))
            continue;
        if (!label_remove(root, label, err))
            return false;
        if (label->tag)
            strv_add(&tags, label->tag);
    }
    strv_sort(&tags);
    return layout_index_drop(root, &tags, NULL, err);
}

bool catalog_delete(const server_config_t *config, const char *name, err_t *err)
{
    const char *root = config->images_dir;
    autoclose int lock = layout_lock(root, err);
    autolisting listing_t listing = {0};
    const char *meant = server_config_image(config, name);
    autolabel label_t named = {0};
    if (lock < 0 || !list(config, &listing, err) ||
        !check_unconfigured(entry_named(&listing, meant), name, err) ||
        !resolve(root, meant, &named, NULL, err))
        return false;
    if (!entry_of(&listing, &named))
        return err_code(err, ERR_IMAGE_NOT_FOUND, "image '%.200s' not found", name);
    if (!named.tag && !named.ref && !check_unpinned(config, &named.manifest, err))
        return false;
    autolabels labels_t all = labels_list(root);
    for (const label_t *label = all.items; label < all.items + all.count; label++)
        if (goes_with(label, &named, &all) &&
            !check_unconfigured(entry_of(&listing, label), name, err))
            return false;
    return remove_labels(root, &named, &all, err);
}
