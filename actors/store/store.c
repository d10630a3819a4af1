// Runs one worker for each image that is being asked for, and shares it among the askers.
#include "actors/store/store.h"

#include "actors/runtime/worker.h"
#include "actors/store/ensure.h"
#include "base/file.h"

typedef struct {
    actor_t *actor;
    const char *recipe;
    char *images_dir;
    zhashx_t *jobs; // by ref: those that a new asker may join
} store_t;

typedef struct {
    store_t *store;
    ensure_t ensure; // the worker's until it is done, but for `ref`, which both only read
    worker_t *worker;
    zlistx_t *requests;
    char *latest; // the last progress, for whoever joins late
} job_t;

static void job_destroy(job_t **job)
{
    zlistx_destroy(&(*job)->requests);
    free((*job)->ensure.ref);
    free((*job)->latest);
    free_at(job);
}

static void close_to_newcomers(job_t *job)
{
    if (zhashx_lookup(job->store->jobs, job->ensure.ref) == job)
        zhashx_delete(job->store->jobs, job->ensure.ref);
}

static void answer(const job_t *job, request_t *request)
{
    const ensure_t *ensure = &job->ensure;
    request_resume(request);
    if (!ensure->succeeded) {
        request_error(request, &ensure->err);
        return;
    }
    const oci_blob_t *parts = ensure->blobs.parts;
    autofree char *lower = layout_blob_path(ensure->images_dir, &parts[BOOT_LOWER].sum);
    autofree char *kernel = layout_blob_path(ensure->images_dir, &parts[BOOT_KERNEL].sum);
    autofree char *modules = layout_blob_path(ensure->images_dir, &parts[BOOT_MODULES].sum);
    oci_digest_t digest = oci_digest_format(&ensure->manifest);
    request_reply(request, MSG(image_ready, .digest = digest.text, .lower = lower, .kernel = kernel,
                               .modules = modules));
}

static void on_done(void *context, UNUSED void *ensure)
{
    job_t *job = context;
    close_to_newcomers(job);
    for (request_t *request; (request = zlistx_detach(job->requests, NULL));)
        answer(job, request);
    job_destroy(&job);
}

static void on_progress(void *context, msg_t *msg)
{
    job_t *job = context;
    str_set(&job->latest, MSG_AS(progress, msg)->message);
    for (request_t *each = zlistx_first(job->requests); each; each = zlistx_next(job->requests)) {
        request_resume(each);
        request_progress(each, msg);
    }
}

// The work goes on for as long as anyone waits for it.
static void on_cancel(void *context)
{
    job_t *job = context;
    request_t *gone = zlistx_first(job->requests);
    while (!request_cancelled(gone))
        gone = zlistx_next(job->requests);
    zlistx_detach_cur(job->requests);
    request_fail(gone, ERR_CANCELLED, "cancelled");
    if (zlistx_size(job->requests) == 0) {
        close_to_newcomers(job);
        worker_cancel(job->worker);
    }
}

static job_t *job_start(store_t *self, const char *ref, err_t *err)
{
    static const worker_class_t class = {ensure_run, on_done, on_progress};
    job_t *job = xcalloc(1, sizeof *job);
    job->store = self;
    job->requests = zlistx_new();
    job->ensure.ref = xstrdup(ref);
    job->ensure.recipe = self->recipe;
    job->ensure.images_dir = self->images_dir;
    job->worker = worker_start(self->actor, &class, &job->ensure, job, err);
    if (job->worker)
        zhashx_insert(self->jobs, ref, job);
    else
        job_destroy(&job);
    return job;
}

static void on_image_ensure(store_t *self, request_t *request, const msg_image_ensure_t *ensure)
{
    if (!request)
        return;
    err_t err;
    const char *ref = ensure->ref ? ensure->ref : "";
    job_t *job = zhashx_lookup(self->jobs, ref);
    if (!job && !(job = job_start(self, ref, &err))) {
        request_error(request, &err);
        return;
    }
    zlistx_add_end(job->requests, request);
    request_on_cancel(request, on_cancel, job);
    if (job->latest)
        request_progress(request, MSG(progress, .message = job->latest));
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(image_ensure, on_image_ensure);
    default:
        return false;
    }
}

static void *create(actor_t *actor, const void *arguments, UNUSED err_t *err)
{
    store_t *self = xcalloc(1, sizeof *self);
    *self = (store_t){
        .actor = actor,
        .recipe = arguments,
        .images_dir = path_join(actor_config(actor)->state_dir, "images"),
        .jobs = zhashx_new(),
    };
    return self;
}

static void destroy(void *state)
{
    store_t *self = state;
    zhashx_destroy(&self->jobs);
    free(self->images_dir);
    free(self);
}

const actor_class_t store_actor = {.create = create, .handle = handle, .destroy = destroy};
