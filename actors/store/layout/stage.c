#include "actors/store/layout/stage.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/store/layout/labels.h"
#include "base/file.h"
#include "base/log.h"
#include "base/os.h"

#define STAGING "staging"
#define DRAFT_SUFFIX ".tmp" // as file_replace() names its own

static void discard(const char *path)
{
    err_t err;
    if (!tree_remove(path, &err))
        log_warn("%s", err.text);
}

// With the store's lock held, any draft is what a crash left behind.
static void remove_drafts(const char *root)
{
    for (const char *const *name = STRINGS(".", "tags", "refs", "derived", LAYOUT_BLOBS); *name;
         name++) {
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

static void sweep(const char *root)
{
    err_t ignored;
    autofree char *staging = path_join(root, STAGING);
    autostrv strv_t names = {0};
    dir_list(staging, &names, &ignored);
    for (size_t i = 0; i < names.count; i++) {
        autofree char *path = path_join(staging, names.items[i]);
        autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
        if (fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) == 0)
            discard(path);
    }
    remove_drafts(root);
}

void stage_sweep(const char *root)
{
    err_t ignored;
    autoclose int lock = path_exists(root) ? layout_lock(root, &ignored) : -1;
    if (lock >= 0)
        sweep(root);
}

// Stages are made and swept under the store's lock, so one that outlives the sweep has an owner.
stage_t *stage_open(const char *root, const sha256_t *manifest, err_t *err)
{
    autofree char *staging = path_join(root, STAGING);
    autoclose int lock = layout_lock(root, err);
    if (lock < 0 || !dir_make(staging, err))
        return NULL;
    sweep(root);
    uint64_t noise[2];
    os_random(noise, sizeof noise);
    sha256_t name = manifest ? *manifest : sha256_bytes(noise, sizeof noise);
    autofree char *folder = path_join(staging, name.hex);
    autoclose int fd = mkdir(folder, 0700) == 0 ? open(folder, O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0 || flock(fd, LOCK_EX | LOCK_NB) != 0) {
        err_errno(err, "cannot make %s", folder);
        err->code = errno == EEXIST ? ERR_SERVER_BUSY : ERR_BACKEND_ERROR;
        return NULL;
    }
    stage_t *stage = xcalloc(1, sizeof *stage);
    *stage = (stage_t){xstrdup(root), xstrdup(folder), fd_take(&fd)};
    return stage;
}

void stage_close(stage_t **stage)
{
    if (!*stage)
        return;
    discard((*stage)->folder);
    close((*stage)->lock);
    free((*stage)->root);
    free((*stage)->folder);
    free_at(stage);
}

char *stage_path(const stage_t *stage, const sha256_t *sum)
{
    return path_join(stage->folder, sum->hex);
}

bool stage_has(const stage_t *stage, const oci_blob_t *blob)
{
    autofree char *path = stage_path(stage, &blob->sum);
    struct stat status;
    return stat(path, &status) == 0 && (!blob->size || status.st_size == blob->size);
}

bool stage_borrow(const stage_t *stage, const oci_blob_t *blob, bool verify)
{
    if (stage_has(stage, blob))
        return true;
    autofree char *from = layout_blob_path(stage->root, &blob->sum);
    autofree char *to = stage_path(stage, &blob->sum);
    if (link(from, to) != 0)
        return false;
    sha256_t sum;
    err_t ignored;
    if (stage_has(stage, blob) &&
        (!verify || (sha256_file(to, &sum, &ignored) && str_equal(sum.hex, blob->sum.hex))))
        return true;
    unlink(to);
    return false;
}

bool stage_put(const stage_t *stage, const char *bytes, size_t length, err_t *err)
{
    oci_blob_t blob = oci_blob_of(bytes, length);
    autofree char *path = stage_path(stage, &blob.sum);
    return stage_borrow(stage, &blob, true) || file_replace(path, bytes, length, 0444, err);
}

bool stage_adopt(const stage_t *stage, const char *path, oci_blob_t *blob, err_t *err)
{
    sha256_t sum;
    struct stat status;
    if (!sha256_file(path, &sum, err))
        return false;
    if (oci_blob_is_set(blob) && !str_equal(sum.hex, blob->sum.hex))
        return err_set(err, "its content does not match its digest: it is " OCI_DIGEST_PREFIX "%s",
                       sum.hex);
    autofree char *place = stage_path(stage, &sum);
    if (stat(path, &status) != 0 || chmod(path, 0444) != 0 || rename(path, place) != 0)
        return err_errno(err, "cannot write %s", place);
    *blob = (oci_blob_t){sum, status.st_size};
    return file_sync(place, err);
}

static bool make_skeleton(const char *root, err_t *err)
{
    autofree char *blobs = path_join(root, LAYOUT_BLOBS);
    autofree char *tags = path_join(root, "tags"), *marker = path_join(root, "oci-layout");
    autojson json_t *version = json_pack("{ss}", "imageLayoutVersion", "1.0.0");
    return dir_make(blobs, err) && dir_make(tags, err) &&
           (path_exists(marker) || json_write_file(marker, version, err));
}

// The staged file stays, since another image of the stage may need it. One that is in the store
// already is replaced, as it may be damaged; but not a sound manifest, whose file bears the holds.
static bool install_blob(const stage_t *stage, const sha256_t *sum, bool is_manifest, strv_t *added,
                         err_t *err)
{
    autofree char *from = stage_path(stage, sum), *to = layout_blob_path(stage->root, sum);
    autofree char *spare = path_join(stage->folder, "entering");
    autobuf buf_t present = {0};
    if (!path_exists(from) ||
        (is_manifest && layout_read_document(stage->root, sum, &present, err)))
        return true;
    if (!path_exists(to))
        strv_add(added, to);
    unlink(spare);
    return (link(from, spare) == 0 && rename(spare, to) == 0) ||
           err_errno(err, "cannot write %s", to);
}

static bool install_blobs(const stage_t *stage, const image_t *image, strv_t *added, err_t *err)
{
    autostrv strv_t names = {0};
    image_blobs(image, &names);
    // The manifest is the first of them, and enters last.
    for (size_t i = names.count; i-- > 0;) {
        sha256_t sum;
        if (sha256_parse(names.items[i], &sum) && !install_blob(stage, &sum, i == 0, added, err))
            return false;
    }
    autofree char *folder = path_join(stage->root, LAYOUT_BLOBS);
    return file_sync(folder, err);
}

static bool write_records(const char *root, image_t *image, const naming_t *naming, err_t *err)
{
    const sha256_t *sum = &image->manifest.itself.sum;
    // Sheds may have booted on a kernel that was pinned since the caller looked.
    autoimage image_t present = {0};
    bool known = layout_read(root, sum, &present, err);
    if (known && !image->manifest.prebuilt) {
        image->boot.parts[BOOT_KERNEL] = present.boot.parts[BOOT_KERNEL];
        image->boot.parts[BOOT_MODULES] = present.boot.parts[BOOT_MODULES];
    }
    // The same manifest names the same blobs, wherever it comes from this time.
    json_t *built_here = json_object_get(present.derived, DERIVED_BUILT_HERE);
    if (built_here && image->derived)
        json_object_set(image->derived, DERIVED_BUILT_HERE, built_here);
    autolabel label_t ref = {.ref = xstrdup(naming->ref), .manifest = *sum};
    autolabel label_t tag = {xstrdup(naming->tag), xstrdup(naming->ref), xstrdup(naming->origin),
                             *sum};
    return (!image->derived || layout_write_derived(root, image, err)) &&
           layout_index_put(root, &image->manifest, naming->tag, err) &&
           (!ref.ref || label_write(root, &ref, err)) && (!tag.tag || label_write(root, &tag, err));
}

static bool is_named(const char *root, const sha256_t *manifest, const naming_t *naming)
{
    err_t ignored;
    autolabel label_t label = {0};
    // The ref is written first.
    return (naming->ref ? label_read_ref(root, naming->ref, &label, &ignored)
                        : naming->tag && label_read_tag(root, naming->tag, &label, &ignored)) &&
           str_equal(label.manifest.hex, manifest->hex);
}

bool stage_commit(const stage_t *stage, image_t *image, const naming_t *naming, err_t *err)
{
    const char *root = stage->root;
    const sha256_t *sum = &image->manifest.itself.sum;
    autoclose int lock = layout_lock(root, err);
    if (lock < 0 || !make_skeleton(root, err))
        return false;
    autostrv strv_t added = {0};
    if (install_blobs(stage, image, &added, err) && write_records(root, image, naming, err))
        return image->hold > 0 || (image->hold = layout_hold(root, sum, err)) > 0;
    // Undoing a name that has moved here would leave it naming nothing at all.
    if (is_named(root, sum, naming))
        return false;
    autofree char *manifest = layout_blob_path(root, sum);
    for (size_t i = 0; i < added.count; i++)
        unlink(added.items[i]);
    autostrv strv_t forgotten = {0};
    strv_add(&forgotten, sum->hex);
    if (strv_has(&added, manifest))
        layout_forget(root, &forgotten, &(err_t){0});
    return false;
}
