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
} listing_t;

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
    return entry;
}

// The first entry with the manifest, if that is not NULL, and with `value` for `key`.
static json_t *find_entry(const json_t *entries, const sha256_t *manifest, const char *key,
                          const char *value)
{
    for (size_t i = 0; i < json_array_size(entries); i++) {
        json_t *entry = json_array_get(entries, i);
        const char *digest = json_get_string(entry, "digest");
        if ((!manifest || (digest && str_ends(digest, manifest->hex))) &&
            (!key || str_equal(json_get_string(entry, key), value)))
            return entry;
    }
    return NULL;
}

static json_t *entry_of(const json_t *entries, const label_t *label)
{
    if (label->tag)
        return find_entry(entries, NULL, "tag", label->tag);
    return find_entry(entries, &label->manifest, label->ref ? "docker_ref" : NULL, label->ref);
}

// A configured image that is not there yet is listed too.
static json_t *mark_configured(listing_t *self, const char *name)
{
    err_t ignored;
    autolabel label_t label = {0};
    json_t *entry = label_resolve(self->root, name, &label, &ignored)
                        ? entry_of(self->entries, &label)
                        : find_entry(self->entries, NULL, "name", name);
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

json_t *catalog_list(const server_config_t *config, err_t *err)
{
    const char *root = config->images_dir;
    autojson json_t *pins = NULL;
    autostrv strv_t manifests = {0};
    if (!pins_read(config, NULL, false, &pins, err))
        return NULL;
    if (!layout_list_images(root, &manifests, err))
        log_warn("%s", err->text);
    listing_t self = {root, pins, json_array()};
    autolabels labels_t labels = labels_list(root);
    for (const label_t *label = labels.items; label < labels.items + labels.count; label++)
        if (!entry_of(self.entries, label))
            add_entry(&self, label);
    for (size_t i = 0; i < manifests.count; i++) {
        label_t nameless = {0};
        if (sha256_parse(manifests.items[i], &nameless.manifest) &&
            !entry_of(self.entries, &nameless))
            add_entry(&self, &nameless);
    }
    const backend_config_t *block;
    for (size_t i = 0; (block = server_config_backend_at(config, i)); i++)
        mark_backend(&self, block, block == server_config_default_backend(config));
    return self.entries;
}

json_t *catalog_inspect(const server_config_t *config, const char *name, err_t *err)
{
    const char *root = config->images_dir;
    autolabel label_t label = {0};
    autoimage image_t image = {0};
    if (!resolve(root, server_config_image(config, name), &label, &image, err))
        return NULL;
    autojson json_t *entries = catalog_list(config, err);
    json_t *entry = entry_of(entries, &label);
    if (!entry) {
        if (entries)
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

bool catalog_delete(const server_config_t *config, const char *name, err_t *err)
{
    const char *root = config->images_dir;
    autoclose int lock = layout_lock(root, err);
    autojson json_t *entries = lock < 0 ? NULL : catalog_list(config, err);
    const char *meant = server_config_image(config, name);
    autolabel label_t named = {0};
    if (!entries || !check_unconfigured(find_entry(entries, NULL, "name", meant), name, err) ||
        !resolve(root, meant, &named, NULL, err))
        return false;
    if (!entry_of(entries, &named))
        return err_code(err, ERR_IMAGE_NOT_FOUND, "image '%.200s' not found", name);
    if (!named.tag && !named.ref && !check_unpinned(config, &named.manifest, err))
        return false;
    autolabels labels_t all = labels_list(root);
    for (const label_t *label = all.items; label < all.items + all.count; label++)
        if (goes_with(label, &named, &all) &&
            !check_unconfigured(entry_of(entries, label), name, err))
            return false;
    for (const label_t *label = all.items; label < all.items + all.count; label++)
        if (goes_with(label, &named, &all) &&
            !(label_remove(root, label, err) && layout_index_drop(root, label->tag, NULL, err)))
            return false;
    return true;
}
