// actors/store/store.h tells how a prune knows what is in use, and why its steps are so ordered.
#include "actors/vmm/disks/images.h"

#include <string.h>

#include "actors/store/layout/catalog.h"
#include "actors/store/layout/pins.h"
#include "base/file.h"

// A pass over the store's blobs, in which each falls to the first image that reaches it.
typedef struct {
    char *root;
    strv_t files;      // the hex names of the blobs that are there
    strv_t images;     // and of the manifests that are listed
    json_t *catalog;   // the API's entries
    json_t *described; // in a prune, what describe_images() makes of them
    json_t *claimed;   // the set of those that have fallen to an image
    json_t *wanted;    // the set of manifests that must stay
    bool incomplete;   // one of those is lost, so any blob may be its own
} pass_t;

#define autopass __attribute__((cleanup(pass_end)))

int images_hold(const server_config_t *config, const char *digest)
{
    sha256_t sum;
    err_t ignored;
    const char *root = config->images_dir;
    autoclose int lock = oci_digest_parse(digest, &sum) ? layout_lock(root, &ignored) : -1;
    return lock < 0 ? -1 : layout_hold(root, &sum, &ignored);
}

bool images_are_whole(const server_config_t *config, const char *digest)
{
    return layout_is_whole(config->images_dir, digest);
}

char *images_default_part(const server_config_t *config, boot_part_t part)
{
    const char *root = config->images_dir;
    const backend_config_t *block = server_config_default_backend(config);
    autoimage image_t image = {0};
    const oci_blob_t *blob = &image.boot.parts[part];
    err_t missing;
    return catalog_find(root, backend_config_image(block, block->default_image), &image,
                        &missing) &&
                   oci_blob_is_set(blob) && layout_check_blob(root, blob, &missing)
               ? layout_blob_path(root, &blob->sum)
               : NULL;
}

static void pass_end(pass_t *self)
{
    free(self->root);
    strv_free(&self->files);
    strv_free(&self->images);
    json_decref(self->catalog);
    json_decref(self->described);
    json_decref(self->claimed);
    json_decref(self->wanted);
}

static bool pass_begin(pass_t *self, const server_config_t *config, err_t *err)
{
    *self =
        (pass_t){xstrdup(config->images_dir), .claimed = json_object(), .wanted = json_object()};
    autofree char *blobs = path_join(self->root, LAYOUT_BLOBS);
    autostrv strv_t entries = {0};
    if (!dir_list(blobs, &entries, err))
        return false;
    for (size_t i = 0; i < entries.count; i++)
        if (sha256_parse(entries.items[i], &(sha256_t){""}))
            strv_add(&self->files, entries.items[i]);
    return (self->catalog = catalog_list(config, err)) != NULL;
}

static sha256_t sum_of(const char *hex)
{
    sha256_t sum = {""};
    sha256_parse(hex, &sum);
    return sum;
}

static char *blob_path(const pass_t *self, const char *hex)
{
    sha256_t sum = sum_of(hex);
    return layout_blob_path(self->root, &sum);
}

static usage_t claim_blob(pass_t *self, const char *hex, strv_t *blobs)
{
    if (json_object_get(self->claimed, hex))
        return (usage_t){0};
    json_object_set_new(self->claimed, hex, json_true());
    strv_add(blobs, hex);
    autofree char *path = blob_path(self, hex);
    return usage_of(path);
}

// Adds to `blobs` those that fall to an image. If it cannot be read, more may be its own.
static bool claim_image(pass_t *self, const char *hex, strv_t *blobs, usage_t *usage, err_t *err)
{
    sha256_t sum = sum_of(hex);
    autoimage image_t image = {0};
    autostrv strv_t reached = {0};
    bool read = layout_read(self->root, &sum, &image, err);
    strv_add(&reached, hex);
    image_blobs(&image, &reached);
    for (size_t i = 0; i < reached.count; i++)
        usage_add(usage, claim_blob(self, reached.items[i], blobs));
    return read;
}

// NULL for an image that has not been fetched.
static const char *hex_of(const json_t *entry)
{
    const char *digest = json_get_string(entry, "digest");
    return digest ? digest + strlen(OCI_DIGEST_PREFIX) : NULL;
}

static void add_usage(json_t *entries, const json_t *entry, usage_t usage, usage_t *total)
{
    const char *ref = json_get_string(entry, "docker_ref");
    json_t *shown = json_object();
    json_put_string(shown, "name", ref ? ref : json_get_string(entry, "name"));
    json_put_string(shown, "path", json_get_string(entry, "path"));
    json_put_string(shown, "docker_ref", ref);
    json_object_set_new(shown, "size", usage_to_json(usage));
    json_array_append_new(entries, shown);
    usage_add(total, usage);
}

// The ImageInfo of a blob that no image reaches.
static json_t *describe_stray(const pass_t *self, const char *hex)
{
    autofree char *digest = xasprintf(OCI_DIGEST_PREFIX "%s", hex), *path = blob_path(self, hex);
    json_t *entry = json_pack("{s:s,s:s,s:s,s:b,s:b}", "name", digest, "digest", digest, "source",
                              "dangling", "cached", true, "in_use", false);
    json_put_string(entry, "path", path);
    json_put_int(entry, "size_bytes", usage_of(path).logical);
    return entry;
}

json_t *images_usage(const server_config_t *config, usage_t *total, err_t *err)
{
    autopass pass_t pass = {0};
    if (!pass_begin(&pass, config, err))
        return NULL;
    json_t *entries = json_array();
    for (size_t i = 0; i < json_array_size(pass.catalog); i++) {
        const json_t *entry = json_array_get(pass.catalog, i);
        autostrv strv_t blobs = {0};
        usage_t usage = {0};
        if (hex_of(entry))
            claim_image(&pass, hex_of(entry), &blobs, &usage, err);
        if (blobs.count)
            add_usage(entries, entry, usage, total);
    }
    for (size_t i = 0; i < pass.files.count; i++) {
        autostrv strv_t blobs = {0};
        usage_t usage = claim_blob(&pass, pass.files.items[i], &blobs);
        autojson json_t *entry = blobs.count ? describe_stray(&pass, blobs.items[0]) : NULL;
        if (entry)
            add_usage(entries, entry, usage, total);
    }
    return entries;
}

static bool find_wanted(pass_t *self, const server_config_t *config, const strv_t *leaving,
                        err_t *err)
{
    for (size_t i = 0; i < self->files.count; i++) {
        sha256_t sum = sum_of(self->files.items[i]);
        if (layout_is_held(self->root, &sum))
            json_object_set_new(self->wanted, sum.hex, json_true());
    }
    autojson json_t *pins = NULL;
    if (!pins_read(config, leaving, true, &pins, err))
        return false;
    for (void *pin = json_object_iter(pins); pin; pin = json_object_iter_next(pins, pin))
        json_object_set_new(self->wanted, json_object_iter_key(pin) + strlen(OCI_DIGEST_PREFIX),
                            json_true());
    for (size_t i = 0; i < json_array_size(self->catalog); i++) {
        const json_t *entry = json_array_get(self->catalog, i);
        if (hex_of(entry) && str_equal(json_get_string(entry, "source"), "config"))
            json_object_set_new(self->wanted, hex_of(entry), json_true());
    }
    return true;
}

static bool claim_wanted(pass_t *self, err_t *err)
{
    for (void *each = json_object_iter(self->wanted); each;
         each = json_object_iter_next(self->wanted, each)) {
        autostrv strv_t blobs = {0};
        if (claim_image(self, json_object_iter_key(each), &blobs, &(usage_t){0}, err))
            continue;
        if (err->code != ERR_UNKNOWN_IMAGE)
            return err_wrap(err, "cannot tell which files an image in use needs");
        self->incomplete = true;
    }
    return true;
}

// By hex name, the first entry of each image, with the tags of them all.
static json_t *describe_images(const json_t *catalog)
{
    json_t *images = json_object();
    for (size_t i = 0; i < json_array_size(catalog); i++) {
        const json_t *entry = json_array_get(catalog, i);
        if (!hex_of(entry))
            continue;
        json_t *image = json_object_get(images, hex_of(entry));
        if (!image) {
            json_object_set_new(images, hex_of(entry), image = json_deep_copy(entry));
            json_object_set_new(image, "tags", json_array());
        }
        json_array_append(json_object_get(image, "tags"), json_object_get(entry, "tag"));
    }
    return images;
}

static void add_doomed(const pass_t *self, json_t *doomed, const char *hex, usage_t freed)
{
    json_t *entry = json_incref(json_object_get(self->described, hex));
    if (!entry) {
        entry = describe_stray(self, hex);
        json_object_set_new(entry, "tags", json_array());
    }
    json_object_set_new(entry, "in_use", json_false());
    json_object_set_new(entry, "freed", usage_to_json(freed));
    json_array_append_new(doomed, entry);
}

static json_t *choose_doomed(pass_t *self, strv_t *blobs)
{
    json_t *doomed = json_array();
    self->described = describe_images(self->catalog);
    for (size_t i = 0; i < self->images.count; i++) {
        const char *hex = self->images.items[i];
        usage_t freed = {0};
        if (json_object_get(self->wanted, hex))
            continue;
        claim_image(self, hex, blobs, &freed, &(err_t){0});
        add_doomed(self, doomed, hex, freed);
    }
    for (size_t i = 0; !self->incomplete && i < self->files.count; i++) {
        const char *hex = self->files.items[i];
        if (!json_object_get(self->claimed, hex))
            add_doomed(self, doomed, hex, claim_blob(self, hex, blobs));
    }
    return doomed;
}

static bool forget_doomed(const pass_t *self, err_t *err)
{
    autostrv strv_t doomed = {0};
    for (size_t i = 0; i < self->images.count; i++)
        if (!json_object_get(self->wanted, self->images.items[i]))
            strv_add(&doomed, self->images.items[i]);
    strv_sort(&doomed);
    return doomed.count == 0 || layout_forget(self->root, &doomed, err);
}

// Names go first, so a crash leaves only blobs that the next prune finds. But forgetting rewrites
// the index, for which a full disk has room only once the blobs are gone.
static bool remove_doomed(const pass_t *self, const strv_t *blobs, err_t *err)
{
    bool forgotten = forget_doomed(self, err);
    for (size_t i = 0; i < blobs->count; i++) {
        autofree char *path = blob_path(self, blobs->items[i]);
        if (!tree_remove(path, err))
            return false;
    }
    return forgotten || forget_doomed(self, err);
}

json_t *images_prune(const server_config_t *config, const strv_t *leaving, bool dry_run, err_t *err)
{
    const char *root = config->images_dir;
    autoclose int lock = layout_lock(root, err);
    autopass pass_t pass = {0};
    if (lock < 0 || !pass_begin(&pass, config, err) ||
        !layout_list_images(root, &pass.images, err) || !find_wanted(&pass, config, leaving, err) ||
        !claim_wanted(&pass, err)) {
        err_code(err, ERR_BACKEND_ERROR, "no image was pruned: %s", err->text);
        return NULL;
    }
    autostrv strv_t blobs = {0};
    autojson json_t *doomed = choose_doomed(&pass, &blobs);
    return dry_run || remove_doomed(&pass, &blobs, err) ? json_incref(doomed) : NULL;
}
