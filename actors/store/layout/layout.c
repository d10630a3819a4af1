#include "actors/store/layout/layout.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/store/layout/labels.h"
#include "base/file.h"
#include "base/log.h"

enum {
    DERIVED_VERSION = 1,
    INDEX_VERSION = 2,
};

static const char *const derived_keys[BASE_PARTS] = {
    [BOOT_LOWER] = "rootfs", [BOOT_KERNEL] = "kernel", [BOOT_MODULES] = "modules"};

void image_free(image_t *image)
{
    oci_manifest_free(&image->manifest);
    json_decref(image->config);
    json_decref(image->derived);
    if (image->hold > 0)
        close(image->hold);
    *image = (image_t){0};
}

static void add_once(strv_t *names, const sha256_t *sum)
{
    if (sum->hex[0] && !strv_has(names, sum->hex))
        strv_add(names, sum->hex);
}

void image_blobs(const image_t *image, strv_t *names)
{
    add_once(names, &image->manifest.itself.sum);
    add_once(names, &image->manifest.config.sum);
    for (size_t i = 0; i < image->manifest.layer_count; i++)
        add_once(names, &image->manifest.layers[i].sum);
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        add_once(names, &image->boot.parts[part].sum);
}

char *layout_blob_path(const char *root, const sha256_t *sum)
{
    return xasprintf("%s/" LAYOUT_BLOBS "/%s", root, sum->hex);
}

static char *derived_path(const char *root, const char *manifest)
{
    return xasprintf("%s/derived/%s.json", root, manifest);
}

bool layout_check_blob(const char *root, const oci_blob_t *blob, err_t *err)
{
    autofree char *path = layout_blob_path(root, &blob->sum);
    struct stat status;
    if (stat(path, &status) != 0)
        return errno == ENOENT ? err_set(err, "%s is missing", path) : err_errno(err, "%s", path);
    if (blob->size && status.st_size != blob->size)
        return err_set(err, "%s has %" PRId64 " bytes instead of %" PRId64, path,
                       (int64_t)status.st_size, blob->size);
    return true;
}

bool layout_read_document(const char *root, const sha256_t *sum, buf_t *bytes, err_t *err)
{
    autofree char *path = layout_blob_path(root, sum);
    if (!file_read(path, OCI_DOCUMENT_MAX, bytes, err)) {
        err->code = errno == ENOENT ? ERR_UNKNOWN_IMAGE : ERR_BACKEND_ERROR;
        return false;
    }
    sha256_t actual = sha256_bytes(buf_data(bytes), buf_len(bytes));
    return str_equal(actual.hex, sum->hex) || err_set(err, "%s does not match its digest", path);
}

static bool fail_damaged(const sha256_t *manifest, const char *part, err_t *err)
{
    oci_digest_t image = oci_digest_format(manifest);
    return err_set(err, "the %s of image %s is damaged: %s", part, image.text, err->text);
}

static bool read_derived(const char *root, image_t *image, err_t *err)
{
    autofree char *path = derived_path(root, image->manifest.itself.sum.hex);
    if (!path_exists(path))
        return true;
    if (!(image->derived = json_read_file(path, OCI_DOCUMENT_MAX, err)))
        return false;
    if (json_get_int(image->derived, "version") != DERIVED_VERSION)
        return err_set(err, "%s is in a format that needs a newer shed-server", path);
    for (boot_part_t part = 0; !image->manifest.prebuilt && part < BASE_PARTS; part++)
        if (!oci_read_descriptor(json_object_get(image->derived, derived_keys[part]),
                                 &image->boot.parts[part]))
            image->boot.parts[part] = (oci_blob_t){0};
    return true;
}

bool layout_read(const char *root, const sha256_t *manifest, image_t *image, err_t *err)
{
    const sha256_t sum = *manifest; // it may lie inside `image`
    image_free(image);
    oci_digest_t digest = oci_digest_format(&sum);
    autobuf buf_t bytes = {0}, config = {0};
    if (!layout_read_document(root, &sum, &bytes, err))
        return err->code == ERR_UNKNOWN_IMAGE
                   ? err_code(err, err->code, "image %s is not in %s", digest.text, root)
                   : fail_damaged(&sum, "manifest", err);
    if (!oci_manifest_read(buf_data(&bytes), buf_len(&bytes), &image->manifest, err))
        return err_wrap(err, "cannot boot image %s", digest.text);
    image->boot = image->manifest.boot;
    if (layout_read_document(root, &image->manifest.config.sum, &config, err))
        image->config = json_parse_object(buf_data(&config), buf_len(&config), err);
    return read_derived(root, image, err);
}

bool layout_check(const char *root, const image_t *image, err_t *err)
{
    const sha256_t *sum = &image->manifest.itself.sum;
    if (!oci_blob_is_set(&image->boot.parts[BOOT_LOWER]))
        return err_set(err, "image " OCI_DIGEST_PREFIX "%s has not been unpacked", sum->hex);
    // A plain image's kernel is only borrowed, and another can take its place.
    boot_part_t end = image->manifest.prebuilt ? BOOT_PARTS : BOOT_KERNEL;
    for (boot_part_t part = 0; part < end; part++) {
        const oci_blob_t *blob = &image->boot.parts[part];
        if (oci_blob_is_set(blob) && !layout_check_blob(root, blob, err))
            return fail_damaged(sum, boot_part_name(part), err);
    }
    return true;
}

bool layout_open(const char *root, const sha256_t *manifest, image_t *image, err_t *err)
{
    // Asking for an image does not make a store.
    bool exists = path_exists(root);
    autoclose int lock = exists ? layout_lock(root, err) : -1;
    if ((exists && lock < 0) || !layout_read(root, manifest, image, err) ||
        !layout_check(root, image, err))
        return false;
    image->hold = layout_hold(root, &image->manifest.itself.sum, err);
    return image->hold > 0;
}

bool layout_is_whole(const char *root, const char *digest)
{
    sha256_t sum;
    err_t ignored;
    autoimage image_t image = {0};
    return oci_digest_parse(digest, &sum) && layout_read(root, &sum, &image, &ignored) &&
           layout_check(root, &image, &ignored);
}

bool layout_has_layers(const char *root, const image_t *image)
{
    err_t ignored;
    for (size_t i = 0; i < image->manifest.layer_count; i++)
        if (!layout_check_blob(root, &image->manifest.layers[i], &ignored))
            return false;
    return true;
}

// An image that has no name drops out of it, but is still found by its digest.
static json_t *rebuild_index(const char *root)
{
    json_t *index = oci_index_new();
    autolabels labels_t labels = labels_list(root);
    for (const label_t *label = labels.items; label < labels.items + labels.count; label++) {
        autoimage image_t image = {0};
        if (layout_read(root, &label->manifest, &image, &(err_t){0}))
            oci_index_put(index, &image.manifest, label->tag);
    }
    return index;
}

static json_t *read_index(const char *root, const char *path, err_t *err)
{
    autobuf buf_t bytes = {0};
    if (!file_read(path, OCI_DOCUMENT_MAX, &bytes, err))
        return errno == ENOENT ? rebuild_index(root) : NULL;
    autojson json_t *index = json_parse_object(buf_data(&bytes), buf_len(&bytes), err);
    if (json_get_int(index, "schemaVersion") > INDEX_VERSION) {
        err_set(err, "%s is in a format that needs a newer shed-server", path);
        return NULL;
    }
    if (json_is_array(json_object_get(index, "manifests")))
        return json_incref(index);
    log_warn("%s is damaged; the store's tags stand in for it until it is next written", path);
    return rebuild_index(root);
}

bool layout_list_images(const char *root, strv_t *manifests, err_t *err)
{
    autofree char *path = path_join(root, "index.json");
    autojson json_t *index = read_index(root, path, err);
    const json_t *entries = json_object_get(index, "manifests");
    autojson json_t *found = json_object(); // a set that keeps its order
    for (size_t i = 0; i < json_array_size(entries); i++) {
        oci_blob_t blob;
        if (oci_read_descriptor(json_array_get(entries, i), &blob))
            json_object_set_new(found, blob.sum.hex, json_true());
    }
    autolabels labels_t labels = labels_list(root);
    for (size_t i = 0; i < labels.count; i++)
        json_object_set_new(found, labels.items[i].manifest.hex, json_true());
    for (void *each = json_object_iter(found); each; each = json_object_iter_next(found, each))
        strv_add(manifests, json_object_iter_key(each));
    return index;
}

int layout_lock(const char *root, err_t *err)
{
    autofree char *path = path_join(root, ".lock");
    return dir_make(root, err) ? file_lock(path, true, err) : -1;
}

int layout_hold(const char *root, const sha256_t *manifest, err_t *err)
{
    autofree char *path = layout_blob_path(root, manifest);
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd >= 0 && flock(fd, LOCK_SH) == 0)
        return fd_take(&fd);
    err_errno(err, "cannot lock %s", path);
    return -1;
}

bool layout_is_held(const char *root, const sha256_t *manifest)
{
    autofree char *path = layout_blob_path(root, manifest);
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno != ENOENT;
    return flock(fd, LOCK_EX | LOCK_NB) != 0 || flock(fd, LOCK_UN) != 0;
}

bool layout_index_put(const char *root, const oci_manifest_t *manifest, const char *tag, err_t *err)
{
    autofree char *path = path_join(root, "index.json");
    autojson json_t *index = read_index(root, path, err);
    if (!index)
        return false;
    oci_index_put(index, manifest, tag);
    return json_write_file(path, index, err);
}

bool layout_index_drop(const char *root, const strv_t *tags, const strv_t *manifests, err_t *err)
{
    autofree char *path = path_join(root, "index.json");
    autojson json_t *index = read_index(root, path, err);
    if (!index)
        return false;
    autojson json_t *before = json_deep_copy(index);
    oci_index_drop(index, tags, manifests);
    return json_equal(index, before) || json_write_file(path, index, err);
}

bool layout_write_derived(const char *root, image_t *image, err_t *err)
{
    if (!image->derived)
        image->derived = json_object();
    json_put_int(image->derived, "version", DERIVED_VERSION);
    for (boot_part_t part = 0; !image->manifest.prebuilt && part < BASE_PARTS; part++)
        if (oci_blob_is_set(&image->boot.parts[part]))
            json_object_set_new(image->derived, derived_keys[part],
                                oci_descriptor(NULL, &image->boot.parts[part]));
    autofree char *path = derived_path(root, image->manifest.itself.sum.hex);
    autofree char *folder = path_parent(path);
    return dir_make(folder, err) && json_write_file(path, image->derived, err);
}

bool layout_forget(const char *root, const strv_t *manifests, err_t *err)
{
    autolabels labels_t labels = labels_list(root);
    for (const label_t *label = labels.items; label < labels.items + labels.count; label++)
        if (strv_has_sorted(manifests, label->manifest.hex) && !label_remove(root, label, err))
            return false;
    for (size_t i = 0; i < manifests->count; i++) {
        autofree char *derived = derived_path(root, manifests->items[i]);
        if (!tree_remove(derived, err))
            return false;
    }
    return layout_index_drop(root, NULL, manifests, err);
}
