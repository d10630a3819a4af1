#include "actors/store/transfer.h"

#include "actors/runtime/worker.h"
#include "actors/store/layout/stage.h"
#include "proto/oci_tool.h"

typedef struct {
    actor_t *worker;
    const char *root;
    image_t *image; // NULL for a push
    err_t err;      // why it could not be opened
} transfer_t;

static void on_progress(void *context, const json_t *event)
{
    worker_report(
        ((transfer_t *)context)->worker,
        MSG(progress, .message = json_get_string(event, "message"),
            .warning = json_is_true(json_object_get(event, "warning")),
            .blob = json_get_string(event, "id"), .status = json_get_string(event, "status"),
            .current = json_get_int(event, "current"), .total = json_get_int(event, "total")));
}

static void on_result(void *context, const json_t *result)
{
    transfer_t *self = context;
    sha256_t sum;
    if (self->image && oci_digest_parse(json_get_string(result, "digest"), &sum))
        layout_open(self->root, &sum, self->image, &self->err);
}

static bool is_cancelled(void *context)
{
    return worker_cancelled(((transfer_t *)context)->worker);
}

static bool run(actor_t *worker, const char *const *arguments, image_t *image, err_t *err)
{
    const char *root = actor_config(worker)->images_dir;
    transfer_t self = {.worker = worker, .root = root, .image = image};
    const oci_tool_t tool = {.store = root,
                             .arguments = arguments,
                             .on_progress = on_progress,
                             .on_result = on_result,
                             .cancelled = is_cancelled,
                             .context = &self};
    autojson json_t *result = oci_tool_run(&tool, err);
    // One that was killed has left all that it had fetched.
    if (!result)
        stage_sweep(root);
    return result && (!image || image->hold > 0 || err_set(err, "%s", self.err.text));
}

bool transfer_pull(actor_t *worker, const backend_config_t *block, const msg_image_pull_t *pull,
                   image_t *image, err_t *err)
{
    autostrv strv_t arguments = {0};
    strv_add(&arguments, "pull");
    strv_addf(&arguments, "--concurrency=%d", block->pull_concurrency);
    oci_tool_flag(&arguments, "tag", pull->tag);
    oci_tool_flag(&arguments, "platform", pull->platform);
    if (pull->with_layers)
        strv_add(&arguments, "--with-layers");
    strv_extend(&arguments, STRINGS("--", pull->ref));
    return run(worker, strv_view(&arguments), image, err);
}

bool transfer_push(actor_t *worker, const char *source, const char *destination, err_t *err)
{
    return run(worker, STRINGS("push", "--", source, destination), NULL, err);
}
