// `shed-image save`: writes one image as a tar of an OCI image layout.
#include <archive.h>
#include <archive_entry.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "actors/store/layout/catalog.h"
#include "actors/store/layout/labels.h"
#include "actors/store/tool/commands.h"
#include "actors/store/tool/report.h"
#include "proto/oci_tool.h"

#define PIECE_BYTES (256 * KIB)

static bool fail_write(struct archive *tar, err_t *err)
{
    return err_set(err, "cannot write the archive: %s", strerror(archive_errno(tar)));
}

static bool begin_file(struct archive *tar, const char *name, int64_t size, err_t *err)
{
    struct archive_entry *entry = archive_entry_new();
    archive_entry_set_pathname(entry, name);
    archive_entry_set_mode(entry, AE_IFREG | 0644);
    archive_entry_set_size(entry, size);
    bool begun = archive_write_header(tar, entry) == ARCHIVE_OK;
    archive_entry_free(entry);
    return begun || fail_write(tar, err);
}

static bool add_json(struct archive *tar, const char *name, const json_t *value, err_t *err)
{
    autofree char *text = json_line(value);
    return begin_file(tar, name, (int64_t)strlen(text), err) &&
           (archive_write_data(tar, text, strlen(text)) >= 0 || fail_write(tar, err));
}

static bool add_blob(struct archive *tar, const char *root, const char *hex, err_t *err)
{
    autofree char *name = xasprintf(LAYOUT_BLOBS "/%s", hex);
    autofree char *path = xasprintf("%s/%s", root, name), *piece = xcalloc(1, PIECE_BYTES);
    autoclose int file = open(path, O_RDONLY | O_CLOEXEC);
    struct stat status;
    if (file < 0 || fstat(file, &status) != 0)
        return err_errno(err, "cannot read %s", path);
    if (!begin_file(tar, name, status.st_size, err))
        return false;
    for (ssize_t count; (count = read(file, piece, PIECE_BYTES)) != 0;) {
        if (count < 0)
            return err_errno(err, "cannot read %s", path);
        if (archive_write_data(tar, piece, (size_t)count) < 0)
            return fail_write(tar, err);
        if (!report_pause(0, err))
            return false;
    }
    return true;
}

static bool write_image(struct archive *tar, const char *root, const image_t *image,
                        const char *name, err_t *err)
{
    // What this server derived is left out, and so are layers that were never pulled.
    image_t saved = {.manifest = image->manifest, .boot = image->manifest.boot};
    if (image->manifest.prebuilt && !layout_has_layers(root, image))
        saved.manifest.layer_count = 0;
    autostrv strv_t blobs = {0};
    image_blobs(&saved, &blobs);
    autojson json_t *marker = json_pack("{ss}", "imageLayoutVersion", "1.0.0");
    autojson json_t *index = oci_index_new();
    oci_index_put(index, &image->manifest, name);
    if (archive_write_open_fd(tar, TOOL_ARCHIVE_FD) != ARCHIVE_OK)
        return fail_write(tar, err);
    bool going =
        add_json(tar, "oci-layout", marker, err) && add_json(tar, "index.json", index, err);
    for (size_t i = 0; going && i < blobs.count; i++)
        going = add_blob(tar, root, blobs.items[i], err);
    return going && (archive_write_close(tar) == ARCHIVE_OK || fail_write(tar, err));
}

static bool run_save(const args_t *args, err_t *err)
{
    const char *root = args_value(args, "store"), *name = args_operand(args, 0);
    autoimage image_t image = {0};
    autolabel label_t label = {0};
    if (!catalog_find(root, name, &image, err) || !label_resolve(root, name, &label, err) ||
        !layout_open(root, &image.manifest.itself.sum, &image, err))
        return false;
    struct archive *tar = archive_write_new();
    archive_write_set_format_pax_restricted(tar);
    archive_write_set_bytes_per_block(tar, PIECE_BYTES);
    archive_write_set_bytes_in_last_block(tar, 1);
    bool written = write_image(tar, root, &image, label.tag ? label.tag : label.ref, err);
    // Otherwise it would be padded out to look whole.
    if (!written)
        archive_write_fail(tar);
    archive_write_free(tar);
    oci_digest_t digest = oci_digest_format(&image.manifest.itself.sum);
    if (written)
        report_result(json_pack("{ss}", "digest", digest.text));
    return written;
}

const args_command_t save_command = {
    .name = "save",
    .operands = "IMAGE",
    .summary = "Write an image as an OCI archive to descriptor 4",
    .run = run_save,
};
