// `shed-image pull`.
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "actors/store/tool/commands.h"
#include "actors/store/tool/registry.h"
#include "actors/store/tool/report.h"
#include "actors/store/tool/unpack.h"
#include "base/file.h"

#define ACCEPTED                                                                                   \
    OCI_MANIFEST_TYPE ", " OCI_INDEX_TYPE ", " DOCKER_MANIFEST_TYPE ", " DOCKER_INDEX_TYPE

enum {
    CONCURRENCY_MAX = 32,
    TURN_POLL_MS = 50,
};

typedef struct {
    const char *root, *tag, *platform;
    bool with_layers;
    int64_t concurrency;
    oci_ref_t ref;

    registry_t *registry;
    buf_t document;
    sha256_t top; // of what the ref names, which may be an index
    oci_manifest_t manifest;
    stage_t *stage;

    oci_blob_t wanted[OCI_LAYERS_MAX + BOOT_PARTS];
    size_t wanted_count;
    atomic_size_t next;
    atomic_bool failed;
    err_t err; // of the first download that failed
} pull_t;

static bool get_document(pull_t *self, const sha256_t *sum, err_t *err)
{
    oci_digest_t digest = oci_digest_format(sum);
    autofree char *url =
        registry_url(self->registry, "manifests/%s", *sum->hex ? digest.text : self->ref.tag);
    autoanswer answer_t answer = {0};
    if (!registry_call(self->registry, &(fetch_t){"GET", url, .accept = ACCEPTED}, &answer, err))
        return false;
    buf_free(&self->document);
    buf_append(&self->document, buf_data(&answer.body), buf_len(&answer.body));
    sha256_t actual = sha256_bytes(buf_data(&answer.body), buf_len(&answer.body));
    if (!*self->top.hex)
        self->top = actual;
    return !*sum->hex || str_equal(actual.hex, sum->hex) ||
           err_set(err, "the manifest %s does not match its digest", digest.text);
}

static bool get_manifest(pull_t *self, err_t *err)
{
    oci_blob_t next = {.sum = self->ref.digest};
    for (int depth = 0; depth <= OCI_INDEX_DEPTH_MAX; depth++) {
        if (!get_document(self, &next.sum, err))
            return false;
        const char *bytes = buf_data(&self->document);
        autojson json_t *json = json_parse_object(bytes, buf_len(&self->document), err);
        if (!oci_is_index(json))
            return oci_manifest_read(bytes, buf_len(&self->document), &self->manifest, err);
        if (!oci_index_choose(json, self->platform, &next, err))
            return false;
    }
    return err_set(err, "its indexes nest more than %d deep", OCI_INDEX_DEPTH_MAX);
}

// Whoever comes second waits, and then finds the work done.
static bool take_turn(pull_t *self, err_t *err)
{
    for (bool first = true;; first = false) {
        self->stage = stage_open(self->root, &self->manifest.itself.sum, err);
        if (self->stage || err->code != ERR_SERVER_BUSY)
            return self->stage;
        if (first)
            report_step("Waiting for another pull of this image...");
        if (!report_pause(TURN_POLL_MS, err))
            return false;
    }
}

static bool download(registry_t *registry, const stage_t *stage, oci_blob_t blob, err_t *err)
{
    if (stage_borrow(stage, &blob, true)) {
        report_blob(&blob, "exists", 0);
        return true;
    }
    oci_digest_t digest = oci_digest_format(&blob.sum);
    autofree char *url = registry_url(registry, "blobs/%s", digest.text);
    autofree char *path = xasprintf("%s/%s.part", stage->folder, blob.sum.hex);
    autoclose int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (file < 0)
        return err_errno(err, "cannot write %s", path);
    autoanswer answer_t answer = {0};
    if (!registry_call(registry, &(fetch_t){"GET", url, .blob = &blob, .file = file}, &answer,
                       err) ||
        !stage_adopt(stage, path, &blob, err))
        return err_set(err, "blob %s: %s", digest.text, err->text);
    report_blob(&blob, "done", blob.size);
    return true;
}

static void *download_some(void *context)
{
    pull_t *self = context;
    autoregistry registry_t *registry = registry_copy(self->registry);
    err_t err;
    for (size_t i; !self->failed && (i = self->next++) < self->wanted_count;) {
        if (!download(registry, self->stage, self->wanted[i], &err) &&
            !atomic_exchange(&self->failed, true)) {
            self->err = err;
            report_cancel();
        }
    }
    return NULL;
}

static void want(pull_t *self, const oci_blob_t *blob)
{
    for (size_t i = 0; i < self->wanted_count; i++)
        if (str_equal(self->wanted[i].sum.hex, blob->sum.hex))
            return;
    if (oci_blob_is_set(blob))
        self->wanted[self->wanted_count++] = *blob;
}

static bool needs_layers(const pull_t *self)
{
    return self->with_layers || !self->manifest.prebuilt;
}

static bool download_all(pull_t *self, err_t *err)
{
    for (boot_part_t part = 0; part < BOOT_PARTS; part++)
        want(self, &self->manifest.boot.parts[part]);
    for (size_t i = 0; needs_layers(self) && i < self->manifest.layer_count; i++)
        want(self, &self->manifest.layers[i]);
    pthread_t threads[CONCURRENCY_MAX];
    size_t count = 0;
    while (count + 1 < (size_t)self->concurrency && count + 1 < self->wanted_count &&
           pthread_create(&threads[count], NULL, download_some, self) == 0)
        count++;
    download_some(self);
    while (count > 0)
        pthread_join(threads[--count], NULL);
    return !self->failed || err_set(err, "%s", self->err.text);
}

// The config comes first, so that an image for another machine costs no download.
static bool obtain(pull_t *self, image_t *image, err_t *err)
{
    const oci_manifest_t *manifest = &self->manifest;
    if (layout_open(self->root, &manifest->itself.sum, image, err) && image->config &&
        (!needs_layers(self) || layout_has_layers(self->root, image))) {
        report_step("%s is up to date", self->ref.text);
        return oci_config_check(image->config, self->platform, err);
    }
    image_free(image);
    report_step("Pulling %s...", self->ref.text);
    return stage_put(self->stage, buf_data(&self->document), buf_len(&self->document), err) &&
           download(self->registry, self->stage, manifest->config, err) &&
           unpack_read(self->stage, &manifest->itself, self->platform, image, err) &&
           download_all(self, err) && unpack_finish(self->stage, image, err);
}

static bool pull(pull_t *self, image_t *image, err_t *err)
{
    if (!(self->registry = registry_open(&self->ref, false, err)) || !get_manifest(self, err) ||
        !take_turn(self, err) || !obtain(self, image, err) || !report_pause(0, err))
        return false;
    oci_digest_t top = oci_digest_format(&self->top);
    image->derived = image->derived ? image->derived : json_object();
    json_put_string(image->derived, "source_ref", self->ref.text);
    json_put_string(image->derived, "source_ref_digest", top.text);
    // To a create, the ref must go on meaning what runs here.
    bool native = oci_config_check(image->config, oci_platform, err);
    const naming_t naming = {.tag = self->tag, .ref = native ? self->ref.text : NULL};
    return stage_commit(self->stage, image, &naming, err);
}

static bool run_pull(const args_t *args, err_t *err)
{
    const char *platform = args_value(args, "platform");
    autofree pull_t *self = xcalloc(1, sizeof *self);
    self->root = args_value(args, "store");
    self->tag = args_value(args, "tag");
    self->platform = platform ? platform : oci_platform;
    self->with_layers = args_count(args, "with-layers");
    self->concurrency = 1;
    if (!args_int(args, "concurrency", 1, CONCURRENCY_MAX, &self->concurrency, err) ||
        !oci_ref_parse(args_operand(args, 0), &self->ref, err) ||
        !oci_platform_check(self->platform, err) || (self->tag && !oci_tag_check(self->tag, err)))
        return false;
    autoimage image_t image = {0};
    bool pulled = pull(self, &image, err);
    stage_close(&self->stage);
    oci_manifest_free(&self->manifest);
    buf_free(&self->document);
    registry_destroy(&self->registry);
    if (!pulled)
        return err_wrap(err, "cannot pull %s", self->ref.text);
    oci_digest_t digest = oci_digest_format(&image.manifest.itself.sum);
    report_result(json_pack("{ss}", "digest", digest.text));
    return true;
}

const args_command_t pull_command = {
    .name = "pull",
    .operands = "REF",
    .summary = "Bring an image from a registry into the store",
    .flags = ARGS_FLAGS({"tag", 0, "TAG", "Point this tag at it"},
                        {"platform", 0, "PLATFORM", "For another machine than this"},
                        {"with-layers", 0, NULL, "Even if it can boot without them"},
                        {"concurrency", 0, "N", "Downloads at a time"}),
    .run = run_pull,
};
