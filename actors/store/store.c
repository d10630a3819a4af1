// Runs one worker for each image that is being asked for, and shares it among the askers. Every
// other request is a chore, with a worker of its own.
#include "actors/store/store.h"

#include "actors/runtime/worker.h"
#include "actors/store/chores.h"
#include "actors/store/ensure.h"
#include "actors/store/layout/stage.h"

typedef struct {
    actor_t *actor;
    const char *recipe;
    char *images_dir;
    zhashx_t *jobs; // by key: those that a new asker may join
} store_t;

typedef struct {
    store_t *store;
    char *key;
    ensure_t ensure; // the worker's until it is done
    worker_t *worker;
    zlistx_t *requests;
    char *latest; // the last progress, for whoever joins late
} job_t;

static void job_destroy(job_t **job)
{
    zlistx_destroy(&(*job)->requests);
    free((*job)->ensure.ref);
    image_free(&(*job)->ensure.image);
    for (boot_part_t part = 0; part < BASE_PARTS; part++)
        free((*job)->ensure.kernel_files[part]);
    free((*job)->key);
    free((*job)->latest);
    free_at(job);
}

static void close_to_newcomers(job_t *job)
{
    if (zhashx_lookup(job->store->jobs, job->key) == job)
        zhashx_delete(job->store->jobs, job->key);
}

static char *part_path(const ensure_t *ensure, boot_part_t part)
{
    const oci_blob_t *blob = &ensure->image.boot.parts[part];
    return oci_blob_is_set(blob) ? layout_blob_path(ensure->images_dir, &blob->sum) : NULL;
}

static void answer(const job_t *job, request_t *request)
{
    const ensure_t *ensure = &job->ensure;
    request_resume(request);
    if (!ensure->succeeded) {
        request_error(request, &ensure->err);
        return;
    }
    if (ensure->kernel_9p) {
        char *const *files = ensure->kernel_files;
        request_reply(request, MSG(image_ready, .lower = files[BOOT_LOWER],
                                   .kernel = files[BOOT_KERNEL], .modules = files[BOOT_MODULES]));
        return;
    }
    int hold = fcntl(ensure->image.hold, F_DUPFD_CLOEXEC, 3);
    if (hold < 0) {
        request_fail(request, ERR_SERVER_BUSY, "the server has too many open files; try again");
        return;
    }
    autofree char *lower = part_path(ensure, BOOT_LOWER), *kernel = part_path(ensure, BOOT_KERNEL);
    autofree char *modules = part_path(ensure, BOOT_MODULES);
    autofree char *initrd = part_path(ensure, BOOT_INITRD);
    oci_digest_t digest = oci_digest_format(&ensure->image.manifest.itself.sum);
    request_reply(request, MSG(image_ready, .digest = digest.text, .lower = lower, .kernel = kernel,
                               .modules = modules, .initrd = initrd, .hold = hold));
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
    if (!MSG_AS(progress, msg)->blob)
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

static job_t *job_start(store_t *self, const char *key, const char *ref, const ensure_t *ensure,
                        err_t *err)
{
    static const worker_class_t class = {ensure_run, on_done, on_progress};
    job_t *job = xcalloc(1, sizeof *job);
    job->store = self;
    job->requests = zlistx_new();
    job->key = xstrdup(key);
    job->ensure = *ensure;
    job->ensure.ref = xstrdup(ref);
    job->ensure.recipe = self->recipe;
    job->ensure.images_dir = self->images_dir;
    job->worker = worker_start(self->actor, &class, &job->ensure, job, err);
    if (job->worker)
        zhashx_insert(self->jobs, key, job);
    else
        job_destroy(&job);
    return job;
}

static void on_image_ensure(store_t *self, request_t *request, const msg_image_ensure_t *ensure)
{
    if (!request)
        return;
    err_t err;
    const server_config_t *config = actor_config(self->actor);
    const backend_config_t *block = ensure->backend ? server_config_backend(config, ensure->backend)
                                                    : server_config_default_backend(config);
    const char *ref = backend_config_image(block, ensure->ref ? ensure->ref : "");
    const ensure_t wanted = {
        .block = block, .needs_kernel = ensure->needs_kernel, .kernel_9p = ensure->kernel_9p};
    autofree char *key =
        xasprintf("%p %d %d %s", (const void *)block, wanted.needs_kernel, wanted.kernel_9p, ref);
    job_t *job = zhashx_lookup(self->jobs, key);
    if (!job && !(job = job_start(self, key, ref, &wanted, &err))) {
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
        return chore_start(((store_t *)self)->actor, request, msg);
    }
}

static void *create(actor_t *actor, const void *arguments, UNUSED err_t *err)
{
    store_t *self = xcalloc(1, sizeof *self);
    *self = (store_t){
        .actor = actor,
        .recipe = arguments,
        .images_dir = xstrdup(actor_config(actor)->images_dir),
        .jobs = hash_table_new(),
    };
    stage_sweep(self->images_dir);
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
