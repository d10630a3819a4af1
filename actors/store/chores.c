#include "actors/store/chores.h"

#include "actors/runtime/worker.h"
#include "actors/store/layout/catalog.h"
#include "actors/store/transfer.h"

// Returns the API's body, or NULL.
typedef json_t *chore_fn(actor_t *worker, const msg_t *msg, err_t *err);

typedef struct {
    request_t *request;
    worker_t *worker;
    chore_fn *run;
    const msg_t *msg; // lasts until the request is answered
    json_t *body;
    err_t err;
} chore_t;

static json_t *list(actor_t *worker, UNUSED const msg_t *msg, err_t *err)
{
    json_t *images = catalog_list(actor_config(worker), err);
    return images ? json_pack("{so}", "images", images) : NULL;
}

static json_t *inspect(actor_t *worker, const msg_t *msg, err_t *err)
{
    return catalog_inspect(actor_config(worker), MSG_AS(image_inspect, msg)->name, err);
}

static json_t *tag(actor_t *worker, const msg_t *msg, err_t *err)
{
    const msg_image_tag_t *order = MSG_AS(image_tag, msg);
    return catalog_tag(actor_config(worker), order->source, order->target, err) ? json_object()
                                                                                : NULL;
}

static json_t *remove_name(actor_t *worker, const msg_t *msg, err_t *err)
{
    return catalog_delete(actor_config(worker), MSG_AS(image_delete, msg)->name, err)
               ? json_object()
               : NULL;
}

static json_t *pull(actor_t *worker, const msg_t *msg, err_t *err)
{
    const msg_image_pull_t *order = MSG_AS(image_pull, msg);
    autoimage image_t image = {0};
    if (!transfer_pull(worker, server_config_default_backend(actor_config(worker)), order, &image,
                       err)) {
        err->code = ERR_BACKEND_ERROR;
        return NULL;
    }
    oci_digest_t digest = oci_digest_format(&image.manifest.itself.sum);
    return json_pack("{ss ss}", "tag", order->tag, "digest", digest.text);
}

static json_t *push(actor_t *worker, const msg_t *msg, err_t *err)
{
    const msg_image_push_t *order = MSG_AS(image_push, msg);
    const char *source = server_config_image(actor_config(worker), order->source);
    if (!transfer_push(worker, source, order->destination, err))
        return NULL;
    return json_pack("{ss ss}", "source", order->source, "destination", order->destination);
}

static void run(actor_t *worker, void *job)
{
    chore_t *chore = job;
    chore->body = chore->run(worker, chore->msg, &chore->err);
    if (!chore->body && worker_cancelled(worker))
        err_code(&chore->err, ERR_SHUTTING_DOWN, "the server is shutting down");
}

static void on_done(void *context, UNUSED void *job)
{
    autofree chore_t *chore = context;
    request_resume(chore->request);
    if (chore->body)
        request_reply(chore->request, MSG(image_answer, .body = chore->body));
    else
        request_error(chore->request, &chore->err);
    json_decref(chore->body);
}

static void on_progress(void *context, msg_t *msg)
{
    request_progress(((chore_t *)context)->request, msg);
}

static void on_cancel(void *context)
{
    worker_cancel(((chore_t *)context)->worker);
}

bool chore_start(actor_t *store, request_t *request, msg_t *msg)
{
    static const worker_class_t class = {run, on_done, on_progress};
    static chore_fn *const chores[MSG_TYPE_COUNT] = {
        [MSG_image_list] = list,          [MSG_image_inspect] = inspect, [MSG_image_tag] = tag,
        [MSG_image_delete] = remove_name, [MSG_image_pull] = pull,       [MSG_image_push] = push,
    };
    if (!request || !chores[msg->type])
        return false;
    chore_t *chore = xcalloc(1, sizeof *chore);
    *chore = (chore_t){.request = request, .run = chores[msg->type], .msg = msg};
    chore->worker = worker_start(store, &class, chore, chore, &chore->err);
    if (chore->worker)
        request_on_cancel(request, on_cancel, chore);
    else
        on_done(chore, NULL);
    return true;
}
