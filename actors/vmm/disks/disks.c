#include "actors/vmm/disks/disks.h"

#include "actors/vmm/disks/tasks.h"
#include "actors/vmm/draft.h"
#include "base/file.h"

static task_fn *const tasks[MSG_TYPE_COUNT] = {
    [MSG_snapshot_list] = task_snapshot_list,
    [MSG_snapshot_get] = task_snapshot_get,
    [MSG_snapshot_create] = task_snapshot_create,
    [MSG_snapshot_delete] = task_snapshot_delete,
    [MSG_snapshot_restore] = task_restore,
    [MSG_shed_create] = task_spawn,
    [MSG_system_df] = task_df,
    [MSG_system_prune] = task_prune,
    [MSG_image_prune] = task_image_prune,
};

typedef struct {
    request_t *request; // the parent's
    worker_t *worker;   // too
    const msg_t *order;
    json_t *body;
    err_t err;
} job_t;

static void run(actor_t *worker, void *argument)
{
    job_t *job = argument;
    job->body = tasks[job->order->type](worker, job->order, &job->err);
}

static void on_progress(void *context, msg_t *progress)
{
    const job_t *job = context;
    request_progress(job->request, progress);
}

static void on_done(UNUSED void *context, void *argument)
{
    autofree job_t *job = argument;
    if (job->body)
        request_reply(job->request, MSG(disks_answer, .body = job->body));
    else
        request_error(job->request, &job->err);
    json_decref(job->body);
}

static void on_cancel(void *context)
{
    const job_t *job = context;
    worker_cancel(job->worker);
}

static bool handle(void *actor, request_t *request, msg_t *msg)
{
    static const worker_class_t class = {run, on_done, on_progress};
    if (!request || !tasks[msg->type])
        return false;
    job_t *job = xcalloc(1, sizeof *job);
    *job = (job_t){.request = request, .order = msg};
    job->worker = worker_start(actor, &class, job, job, &job->err);
    if (job->worker)
        request_on_cancel(request, on_cancel, job);
    else
        on_done(job, job);
    return true;
}

static void *create(actor_t *actor, UNUSED const void *arguments, UNUSED err_t *err)
{
    draft_sweep(actor_config(actor)->snapshots_dir);
    draft_sweep(actor_config(actor)->uppers_dir);
    return actor;
}

static void destroy(UNUSED void *actor)
{
}

const actor_class_t disks_actor = {.create = create, .handle = handle, .destroy = destroy};
