#include "actors/store/tool/unpack.h"

#include <archive.h>
#include <archive_entry.h>
#include <string.h>

#include "actors/store/tool/report.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "proto/agentproto.h"

#define PROFILE_FILE "etc/profile.d/00-shed-image.sh"
#define FLATTEN_TIMEOUT_MS (120 * MINUTE_MS)

static bool require(const stage_t *stage, const oci_blob_t *blob, err_t *err)
{
    return stage_has(stage, blob) || stage_borrow(stage, blob, true) ||
           err_set(err, "its blob " OCI_DIGEST_PREFIX "%s is missing or of the wrong size",
                   blob->sum.hex);
}

bool unpack_document(const stage_t *stage, const oci_blob_t *blob, buf_t *bytes, err_t *err)
{
    autofree char *path = stage_path(stage, &blob->sum);
    return require(stage, blob, err) && file_read(path, OCI_DOCUMENT_MAX, bytes, err);
}

bool unpack_read(const stage_t *stage, const oci_blob_t *manifest, const char *platform,
                 image_t *image, err_t *err)
{
    autobuf buf_t bytes = {0}, config = {0};
    if (!unpack_document(stage, manifest, &bytes, err) ||
        !oci_manifest_read(buf_data(&bytes), buf_len(&bytes), &image->manifest, err) ||
        !unpack_document(stage, &image->manifest.config, &config, err))
        return false;
    image->boot = image->manifest.boot;
    image->derived = json_object();
    image->config = json_parse_object(buf_data(&config), buf_len(&config), err);
    return image->config ? oci_config_check(image->config, platform, err)
                         : err_wrap(err, "its config is unreadable");
}

static bool add_file(struct archive *tar, const char *path, const buf_t *content)
{
    if (buf_len(content) == 0)
        return true;
    struct archive_entry *entry = archive_entry_new();
    archive_entry_set_pathname(entry, path);
    archive_entry_set_mode(entry, AE_IFREG | 0644);
    archive_entry_set_size(entry, (la_int64_t)buf_len(content));
    bool added = archive_write_header(tar, entry) == ARCHIVE_OK &&
                 archive_write_data(tar, buf_data(content), buf_len(content)) >= 0;
    archive_entry_free(entry);
    return added;
}

// A last layer of our own, with the image's ENV for the agent. Most /etc/profile files set PATH
// afresh, so a login shell gets that back from a script.
static bool write_settings(const json_t *config, const char *path, err_t *err)
{
    const json_t *variables = json_object_get(json_object_get(config, "config"), "Env");
    autobuf buf_t list = {0}, script = {0};
    for (size_t i = 0; i < json_array_size(variables); i++) {
        const char *variable = json_string_value(json_array_get(variables, i));
        if (!variable)
            continue;
        buf_append(&list, variable, strlen(variable) + 1);
        if (str_starts(variable, "PATH=") && variable[strlen("PATH=")]) {
            autofree char *quoted = text_shell_quote(variable + strlen("PATH="));
            buf_printf(&script, "case :$PATH: in *:%s:*) ;; *) export PATH=%s:$PATH ;; esac\n",
                       quoted, quoted);
        }
    }
    struct archive *tar = archive_write_new();
    archive_write_set_format_ustar(tar);
    bool written = archive_write_open_filename(tar, path) == ARCHIVE_OK &&
                   add_file(tar, "etc/" IMAGE_ENV_FILE, &list) &&
                   add_file(tar, PROFILE_FILE, &script) && archive_write_close(tar) == ARCHIVE_OK;
    if (!written)
        err_set(err, "cannot write %s: %s", path, strerror(archive_errno(tar)));
    archive_write_free(tar);
    return written;
}

static bool is_cancelled(UNUSED void *context)
{
    return report_cancelled();
}

static bool flatten(const stage_t *stage, image_t *image, err_t *err)
{
    const oci_manifest_t *manifest = &image->manifest;
    autofree char *program = proc_find_own("shed-flatten", err);
    autofree char *settings = path_join(stage->folder, "settings.tar");
    autofree char *rootfs = path_join(stage->folder, "rootfs.erofs");
    if (!program || !write_settings(image->config, settings, err))
        return false;
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS(program, rootfs, manifest->itself.sum.hex));
    for (size_t i = 0; i < manifest->layer_count; i++) {
        if (!require(stage, &manifest->layers[i], err))
            return false;
        strv_addf(&argv, "%s/%s", stage->folder, manifest->layers[i].sum.hex);
    }
    strv_add(&argv, settings);
    report_step("Unpacking %zu layer%s...", manifest->layer_count,
                manifest->layer_count == 1 ? "" : "s");
    const proc_watch_t watch = {.timeout_ms = FLATTEN_TIMEOUT_MS, .cancelled = is_cancelled};
    if (proc_run(&(proc_spec_t){.argv = strv_view(&argv)}, &watch, err))
        return stage_adopt(stage, rootfs, &image->boot.parts[BOOT_LOWER], err);
    // Its own message says it all.
    autofree char *lead = xasprintf("%s failed with status 1: ", program);
    return str_starts(err->text, lead) && err_set(err, "%s", err->text + strlen(lead));
}

bool unpack_finish(const stage_t *stage, image_t *image, err_t *err)
{
    if (!image->manifest.prebuilt)
        return flatten(stage, image, err);
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        if (oci_blob_is_set(&image->boot.parts[part]) &&
            !require(stage, &image->boot.parts[part], err))
            return err_wrap(err, "it lacks its %s", boot_part_name(part));
    return true;
}
