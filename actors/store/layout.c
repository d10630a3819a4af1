#include "actors/store/layout.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "actors/runtime/worker.h"
#include "actors/store/slow.h"
#include "base/file.h"

#define BLOBS "blobs/sha256"
#define TAGS "tags"
#define TAG_SUFFIX ".json"
#define DRAFT_SUFFIX ".tmp" // as file_replace() names its own

char *layout_blob_path(const char *root, const sha256_t *sum)
{
    return xasprintf("%s/" BLOBS "/%s", root, sum->hex);
}

static char *tag_path(const char *root, const char *name)
{
    return xasprintf("%s/" TAGS "/%s" TAG_SUFFIX, root, name);
}

static bool check_blob(const char *root, const oci_blob_t *blob, err_t *err)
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

static bool read_document(const char *root, const sha256_t *sum, buf_t *bytes, err_t *err)
{
    autofree char *path = layout_blob_path(root, sum);
    if (!file_read(path, OCI_DOCUMENT_MAX, bytes, err)) {
        err->code = errno == ENOENT ? ERR_UNKNOWN_IMAGE : ERR_BACKEND_ERROR;
        return false;
    }
    sha256_t actual = sha256_bytes(buf_data(bytes), buf_len(bytes));
    return str_equal(actual.hex, sum->hex) || err_set(err, "%s does not match its digest", path);
}

static bool fail_damaged(const oci_digest_t *image, const char *part, err_t *err)
{
    return err_set(err, "the %s of image %s is damaged: %s", part, image->text, err->text);
}

bool layout_find(const char *root, const sha256_t *manifest, boot_blobs_t *blobs, err_t *err)
{
    oci_digest_t image = oci_digest_format(manifest);
    autobuf buf_t bytes = {0};
    if (!read_document(root, manifest, &bytes, err))
        return err->code == ERR_UNKNOWN_IMAGE
                   ? err_code(err, err->code, "image %s is not in %s", image.text, root)
                   : fail_damaged(&image, "manifest", err);
    if (!oci_read_boot_manifest(buf_data(&bytes), buf_len(&bytes), blobs, err))
        return err_wrap(err, "cannot boot image %s", image.text);
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        if (!check_blob(root, &blobs->parts[part], err))
            return fail_damaged(&image, boot_part_name(part), err);
    return true;
}

bool layout_read_tag(const char *root, const char *name, layout_tag_t *tag, err_t *err)
{
    autofree char *path = tag_path(root, name);
    if (!path_exists(path))
        return err_code(err, ERR_UNKNOWN_IMAGE, "there is no %s", path);
    autojson json_t *record = json_read_file(path, OCI_DOCUMENT_MAX, err);
    if (!record)
        return false;
    const char *origin = json_get_string(record, "origin");
    snprintf(tag->origin, sizeof tag->origin, "%s", origin ? origin : "");
    return oci_digest_parse(json_get_string(record, "digest"), &tag->manifest) ||
           err_set(err, "%s names no digest; remove it", path);
}

void layout_list_tags(const char *root, strv_t *names)
{
    err_t ignored;
    autofree char *folder = path_join(root, TAGS);
    autostrv strv_t files = {0};
    dir_list(folder, &files, &ignored);
    for (size_t i = 0; i < files.count; i++) {
        const char *file = files.items[i];
        if (str_ends(file, TAG_SUFFIX))
            strv_addf(names, "%.*s", (int)(strlen(file) - strlen(TAG_SUFFIX)), file);
    }
}

// With the lock held, any draft is what a failure or a crash left behind.
static void remove_drafts(const char *root)
{
    for (const char *const *name = STRINGS(".", TAGS, BLOBS); *name; name++) {
        err_t ignored;
        autofree char *folder = path_join(root, *name);
        autostrv strv_t files = {0};
        dir_list(folder, &files, &ignored);
        for (size_t i = 0; i < files.count; i++) {
            autofree char *path = path_join(folder, files.items[i]);
            if (str_ends(path, DRAFT_SUFFIX))
                unlink(path);
        }
    }
}

static bool make_skeleton(const char *root, err_t *err)
{
    autofree char *blobs = path_join(root, BLOBS);
    autofree char *tags = path_join(root, TAGS);
    autofree char *marker = path_join(root, "oci-layout");
    autojson json_t *version = json_pack("{ss}", "imageLayoutVersion", "1.0.0");
    return dir_make(blobs, err) && dir_make(tags, err) &&
           (path_exists(marker) || json_write_file(marker, version, err));
}

static bool add_file(actor_t *worker, const char *root, const oci_blob_t *blob, const char *file,
                     err_t *err)
{
    if (check_blob(root, blob, err))
        return true;
    autofree char *path = layout_blob_path(root, &blob->sum);
    autofree char *draft = xasprintf("%s" DRAFT_SUFFIX, path);
    return (link(file, draft) == 0 || copy_file(worker, file, draft, err)) &&
           seal_file(draft, err) && file_rename(draft, path, err) && check_blob(root, blob, err);
}

static bool add_document(const char *root, const char *document, err_t *err)
{
    sha256_t sum = sha256_bytes(document, strlen(document));
    autobuf buf_t present = {0};
    autofree char *path = layout_blob_path(root, &sum);
    return read_document(root, &sum, &present, err) ||
           file_replace(path, document, strlen(document), 0444, err);
}

static bool add_to_index(const char *root, const char *manifest, const char *tag, err_t *err)
{
    autofree char *path = path_join(root, "index.json");
    autojson json_t *index =
        path_exists(path) ? json_read_file(path, OCI_DOCUMENT_MAX, err) : oci_index_new();
    if (!index)
        return err_set(err, "%s; move the file away, and a new one will be written", err->text);
    oci_index_put(index, manifest, tag);
    return json_write_file(path, index, err);
}

static bool write_tag(const char *root, const char *manifest, const layout_label_t *label,
                      err_t *err)
{
    sha256_t sum = sha256_bytes(manifest, strlen(manifest));
    oci_digest_t digest = oci_digest_format(&sum);
    timestamp_t now = timestamp_format(clock_wall_us());
    autojson json_t *record = json_pack("{ss ss}", "digest", digest.text, "updated_at", now.text);
    json_put_string(record, "origin", label->origin);
    autofree char *path = tag_path(root, label->tag);
    return json_write_file(path, record, err);
}

static bool add_image(actor_t *worker, const char *root, const char *manifest,
                      char *const files[BOOT_PARTS], const layout_label_t *label, err_t *err)
{
    boot_blobs_t blobs;
    if (!oci_read_boot_manifest(manifest, strlen(manifest), &blobs, err))
        return false;
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        if (!add_file(worker, root, &blobs.parts[part], files[part], err))
            return false;
    autofree char *config = oci_boot_config();
    return add_document(root, config, err) && add_document(root, manifest, err) &&
           add_to_index(root, manifest, label ? label->tag : NULL, err) &&
           (!label || write_tag(root, manifest, label, err));
}

bool layout_import(actor_t *worker, const char *root, const char *manifest,
                   char *const files[BOOT_PARTS], const layout_label_t *label, err_t *err)
{
    if (!dir_make(root, err))
        return false;
    autofree char *lock_path = path_join(root, ".lock");
    autoclose int lock = lock_wait(worker, lock_path, "Waiting for the image store", err);
    if (lock < 0)
        return false;
    remove_drafts(root);
    if (make_skeleton(root, err) && add_image(worker, root, manifest, files, label, err))
        return true;
    remove_drafts(root);
    return false;
}
