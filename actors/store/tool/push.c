// `shed-image push`.
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/store/layout/catalog.h"
#include "actors/store/tool/commands.h"
#include "actors/store/tool/registry.h"
#include "actors/store/tool/report.h"

// The blob is in `file`, or if that is -1 in `text`.
static bool upload(registry_t *registry, const oci_blob_t *blob, int file, const char *text,
                   err_t *err)
{
    oci_digest_t digest = oci_digest_format(&blob->sum);
    autofree char *url = registry_url(registry, "blobs/%s", digest.text);
    autofree char *uploads = registry_url(registry, "blobs/uploads/");
    autoanswer answer_t answer = {0};
    if (registry_call(registry, &(fetch_t){.method = "HEAD", .url = url}, &answer, err)) {
        report_blob(blob, "exists", 0);
        return true;
    }
    if (err->code != ERR_IMAGE_NOT_FOUND ||
        !registry_call(registry, &(fetch_t){"POST", uploads, .body = ""}, &answer, err))
        return false;
    if (!answer.location)
        return err_set(err, "the registry does not say where to upload");
    autofree char *place = xasprintf("%s%cdigest=%s", answer.location,
                                     strchr(answer.location, '?') ? '&' : '?', digest.text);
    const fetch_t put = {"PUT",
                         place,
                         .content_type = "application/octet-stream",
                         .body = text,
                         .blob = text ? NULL : blob,
                         .file = file};
    if (!registry_call(registry, &put, &answer, err))
        return err_wrap(err, "blob %s", digest.text);
    report_blob(blob, "done", blob->size);
    return true;
}

static bool upload_stored(registry_t *registry, const char *root, oci_blob_t blob, err_t *err)
{
    autofree char *path = layout_blob_path(root, &blob.sum);
    autoclose int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0 || (blob.size = lseek(file, 0, SEEK_END)) < 0)
        return err_errno(err, "cannot read %s", path);
    return upload(registry, &blob, file, NULL, err);
}

static bool put_manifest(registry_t *registry, const char *name, const char *type, const char *text,
                         err_t *err)
{
    autofree char *url = registry_url(registry, "manifests/%s", name);
    autoanswer answer_t answer = {0};
    return registry_call(registry, &(fetch_t){"PUT", url, .content_type = type, .body = text},
                         &answer, err);
}

// The second manifest has a tag of its own, since registries also discard untagged ones.
static bool push_boot_blobs(registry_t *registry, const char *root, const oci_manifest_t *manifest,
                            err_t *err)
{
    boot_blobs_t boot = manifest->boot;
    for (oci_blob_t *blob = boot.parts; blob < boot.parts + BOOT_PARTS; blob++) {
        autofree char *path = layout_blob_path(root, &blob->sum);
        struct stat status;
        if (oci_blob_is_set(blob) && stat(path, &status) == 0)
            blob->size = status.st_size;
        if (oci_blob_is_set(blob) && !upload_stored(registry, root, *blob, err))
            return false;
    }
    autofree char *config = oci_boot_config(), *keeper = oci_keeper_manifest(&boot);
    autofree char *tag = xasprintf("sha256-%s.boot", manifest->itself.sum.hex);
    oci_blob_t config_blob = oci_blob_of(config, strlen(config));
    return upload(registry, &config_blob, -1, config, err) &&
           put_manifest(registry, tag, OCI_MANIFEST_TYPE, keeper, err);
}

static bool push(const char *root, const oci_manifest_t *manifest, const oci_ref_t *ref, err_t *err)
{
    oci_digest_t digest = oci_digest_format(&manifest->itself.sum);
    if (*ref->digest.hex && !str_equal(ref->digest.hex, manifest->itself.sum.hex))
        return err_code(err, ERR_INVALID_REQUEST, "the image's digest is %s", digest.text);
    autoregistry registry_t *registry = registry_open(ref, true, err);
    if (!registry)
        return err_set(err, "%s", err->text);
    report_step("Pushing to %s...", ref->text);
    autobuf buf_t text = {0};
    bool going = layout_read_document(root, &manifest->itself.sum, &text, err) &&
                 upload_stored(registry, root, manifest->config, err) &&
                 (!manifest->prebuilt || push_boot_blobs(registry, root, manifest, err));
    for (size_t i = 0; going && i < manifest->layer_count; i++)
        going = upload_stored(registry, root, manifest->layers[i], err);
    return (going && put_manifest(registry, *ref->tag ? ref->tag : digest.text,
                                  manifest->media_type, buf_data(&text), err)) ||
           err_set(err, "%s", err->text);
}

static bool run_push(const args_t *args, err_t *err)
{
    const char *root = args_value(args, "store"), *source = args_operand(args, 0);
    oci_ref_t ref;
    autoimage image_t image = {0};
    if (!oci_ref_parse(args_operand(args, 1), &ref, err) ||
        !catalog_find(root, source, &image, err) ||
        !layout_open(root, &image.manifest.itself.sum, &image, err))
        return false;
    if (!layout_has_layers(root, &image))
        return err_code(err, ERR_LAYERS_MISSING,
                        "image '%.200s' is here without its layers; pull it again with "
                        "--with-layers",
                        source);
    if (!push(root, &image.manifest, &ref, err))
        return err_wrap(err, "cannot push to %s", ref.text);
    report_result(json_object());
    return true;
}

const args_command_t push_command = {
    .name = "push",
    .operands = "IMAGE REF",
    .summary = "Send an image to a registry",
    .run = run_push,
};
