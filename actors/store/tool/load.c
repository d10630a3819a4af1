// `shed-image load`: adds the images of a tar of an OCI image layout. No name in the tar is ever
// used as a path: a blob is staged under the digest of its content.
#include <fcntl.h>
#include <string.h>

#include "actors/store/tar/tar.h"
#include "actors/store/tool/commands.h"
#include "actors/store/tool/report.h"
#include "actors/store/tool/unpack.h"
#include "base/file.h"
#include "proto/oci_ref.h"
#include "proto/oci_tool.h"

#define PIECE_BYTES (256 * KIB)
#define ARCHIVE_MAX ((int64_t)(256 * GIB))

enum {
    IMAGES_MAX = 256,
    FILES_MAX = 100 * 1000,
};

typedef struct {
    image_t image;
    char *tag, *ref;
} arrival_t;

typedef struct {
    const char *tag, *ref, *platform; // as asked for
    stage_t *stage;
    buf_t index;
    arrival_t arrivals[IMAGES_MAX];
    size_t count;
} load_t;

// Copies the current entry into `file`, or if that is -1 into `kept`.
static bool copy_entry(const tar_t *tar, int file, buf_t *kept, err_t *err)
{
    autofree char *piece = xcalloc(1, PIECE_BYTES);
    for (la_ssize_t count;
         (count = archive_read_data(tar_archive(tar), piece, PIECE_BYTES)) != 0;) {
        if (count < 0)
            return tar_fail(tar, err);
        if (file < 0)
            buf_append(kept, piece, (size_t)count);
        else if (!fd_write_all(file, piece, (size_t)count))
            return err_errno(err, "cannot write to the store");
        if (!report_pause(0, err))
            return false;
    }
    return true;
}

static bool take_entry(load_t *self, const tar_t *tar, struct archive_entry *entry, err_t *err)
{
    const char *name = archive_entry_pathname(entry);
    oci_blob_t blob = {0};
    if (archive_entry_filetype(entry) != AE_IFREG)
        return true;
    name += str_starts(name, "./") ? 2 : 0;
    if (str_equal(name, "index.json")) {
        buf_free(&self->index);
        return archive_entry_size(entry) <= OCI_DOCUMENT_MAX
                   ? copy_entry(tar, -1, &self->index, err)
                   : err_set(err, "its index is over the limit of %d bytes", OCI_DOCUMENT_MAX);
    }
    if (!str_starts(name, LAYOUT_BLOBS "/") || !sha256_parse(name + sizeof LAYOUT_BLOBS, &blob.sum))
        return true;
    autofree char *path = path_join(self->stage->folder, "arriving");
    autoclose int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (file < 0)
        return err_errno(err, "cannot write %s", path);
    return (copy_entry(tar, file, NULL, err) && stage_adopt(self->stage, path, &blob, err)) ||
           err_wrap(err, "%s", name);
}

static bool extract(load_t *self, err_t *err)
{
    autotar tar_t *tar = tar_open(TOOL_ARCHIVE_FD, err);
    int64_t room = ARCHIVE_MAX;
    for (struct archive_entry *entry; tar && tar_next(tar, &entry, err);) {
        if (!entry)
            return true;
        room -= archive_entry_size(entry);
        if (room < 0 || archive_file_count(tar_archive(tar)) > FILES_MAX)
            return err_set(err, "it is over the limit of 256 GiB or %d files", FILES_MAX);
        if (!take_entry(self, tar, entry, err))
            return false;
    }
    return false;
}

// Goes down through any indexes.
static bool find_manifest(const load_t *self, oci_blob_t *blob, err_t *err)
{
    for (int depth = 0; depth <= OCI_INDEX_DEPTH_MAX; depth++) {
        autobuf buf_t bytes = {0};
        if (!unpack_document(self->stage, blob, &bytes, err))
            return false;
        autojson json_t *json = json_parse_object(buf_data(&bytes), buf_len(&bytes), err);
        if (!oci_is_index(json))
            return true;
        if (!oci_index_choose(json, self->platform, blob, err))
            return false;
    }
    return err_set(err, "its indexes nest more than %d deep", OCI_INDEX_DEPTH_MAX);
}

// Docker puts only "latest" in the standard annotation, and the whole name in containerd's.
static void choose_names(const load_t *self, const json_t *entry, arrival_t *arrival)
{
    const json_t *annotations = json_object_get(entry, "annotations");
    const char *name = json_get_string(annotations, "io.containerd.image.name");
    name = name ? name : json_get_string(annotations, OCI_REF_NAME);
    oci_ref_t ref;
    if (self->tag) {
        arrival->tag = xstrdup(self->tag);
        arrival->ref = xstrdup(self->ref);
    } else if (name && oci_tag_valid(name)) {
        // An archive does not get to choose what every new shed is made from.
        arrival->tag = xstrdup(str_equal(name, "base") ? "loaded-base" : name);
    } else if (oci_ref_parse(name, &ref, &(err_t){0})) {
        arrival->tag = oci_ref_default_tag(&ref);
        arrival->ref = xstrdup(ref.text);
    }
}

static bool prepare(load_t *self, const json_t *entry, err_t *err)
{
    if (self->count == (self->tag ? 1 : IMAGES_MAX))
        return err_set(err, "it holds more than %zu image%s", self->count, self->tag ? "" : "s");
    arrival_t *arrival = &self->arrivals[self->count++];
    choose_names(self, entry, arrival);
    oci_blob_t manifest;
    if (!oci_read_descriptor(entry, &manifest))
        return err_set(err, "its index has an entry without a valid sha256 digest");
    if (!find_manifest(self, &manifest, err) ||
        !unpack_read(self->stage, &manifest, self->platform, &arrival->image, err))
        return false;
    json_put_string(arrival->image.derived, "source_ref", arrival->ref);
    return unpack_finish(self->stage, &arrival->image, err);
}

// All are made ready before the first is added.
static bool load(load_t *self, json_t *added, err_t *err)
{
    if (!extract(self, err))
        return false;
    autojson json_t *index = json_parse_object(buf_data(&self->index), buf_len(&self->index), err);
    oci_blob_t any;
    if (!oci_is_index(index))
        return err_set(err, "it has no readable index.json, so it is not an OCI archive; convert "
                            "an old 'docker save' with: skopeo copy docker-archive:IN "
                            "oci-archive:OUT");
    if (!oci_index_choose(index, self->platform, &any, err))
        return false;
    const json_t *entries = json_object_get(index, "manifests");
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        const json_t *platform = json_object_get(entry, "platform");
        if ((!platform || oci_config_check(platform, self->platform, err)) &&
            !prepare(self, entry, err))
            return false;
    }
    for (arrival_t *each = self->arrivals; each < self->arrivals + self->count; each++) {
        const naming_t naming = {.tag = each->tag, .ref = each->ref};
        if (!stage_commit(self->stage, &each->image, &naming, err))
            return false;
        oci_digest_t digest = oci_digest_format(&each->image.manifest.itself.sum);
        json_array_append_new(added, json_string(digest.text));
    }
    return true;
}

static bool run_load(const args_t *args, err_t *err)
{
    const char *platform = args_value(args, "platform"), *source = args_value(args, "ref");
    oci_ref_t ref;
    autofree load_t *self = xcalloc(1, sizeof *self);
    self->tag = args_value(args, "tag");
    self->ref = source ? ref.text : NULL;
    self->platform = platform ? platform : oci_platform;
    if (!oci_platform_check(self->platform, err) || (source && !oci_ref_parse(source, &ref, err)) ||
        (self->tag && !oci_tag_check(self->tag, err)) ||
        !(self->stage = stage_open(args_value(args, "store"), NULL, err)))
        return false;
    autojson json_t *added = json_array();
    bool loaded = load(self, added, err);
    stage_close(&self->stage);
    if (loaded)
        report_result(json_pack("{sO}", "added", added));
    for (arrival_t *each = self->arrivals; each < self->arrivals + self->count; each++) {
        image_free(&each->image);
        free(each->tag);
        free(each->ref);
    }
    buf_free(&self->index);
    return loaded || err_wrap(err, "cannot load the archive");
}

const args_command_t load_command = {
    .name = "load",
    .summary = "Add the images of the OCI archive on descriptor 4",
    .flags = ARGS_FLAGS({"tag", 0, "TAG", "Call its one image this"},
                        {"ref", 0, "REF", "With --tag: record it as pulled from here"},
                        {"platform", 0, "PLATFORM", "For another machine than this"}),
    .run = run_load,
};
