// A backend's manager: runs each step of a shed's life on a worker, and watches the processes of
// the sheds that run. The sheds actor sends it one request at a time for any one shed.
#include "actors/vmm/aides.h"
#include "actors/vmm/lifecycle.h"
#include "actors/vmm/processes.h"
#include "actors/vmm/shares.h"
#include "actors/vmm/upper.h"
#include "actors/vmm/vmm.h"

enum {
    RECHECK_S = 2 // after a step that failed, or a process that could not be watched
};

// A shed cannot work without these.
static const char *const vital_roles[] = {MACHINE_MAIN, MACHINE_LINK};

typedef struct {
    actor_t *actor;
    const driver_t *driver;
    zhashx_t *machines; // by name: those that run, or that a worker has
} manager_t;

typedef struct {
    manager_t *manager;
    char *name;
    request_t *request;
    worker_t *worker;
    ev_io exits[ARRAY_LEN(vital_roles)];
    ev_timer recheck;
    aides_t *aides;
} tended_t;

typedef struct {
    lifecycle_fn *step;
    lifecycle_t shed;
    bool succeeded;
    err_t err;
} job_t;

// What a step is given beside the record. Any may be left out.
typedef struct {
    const char *repo, *disk;
    int64_t used_at;
} extras_t;

static void unwatch(tended_t *machine)
{
    aides_destroy(&machine->aides);
    ev_timer_stop(actor_loop(machine->manager->actor), &machine->recheck);
    for (size_t i = 0; i < ARRAY_LEN(machine->exits); i++) {
        if (ev_is_active(&machine->exits[i])) {
            ev_io_stop(actor_loop(machine->manager->actor), &machine->exits[i]);
            close(machine->exits[i].fd);
        }
    }
}

static void forget(tended_t *machine)
{
    unwatch(machine);
    zhashx_delete(machine->manager->machines, machine->name);
    free(machine->name);
    free(machine);
}

static void report_exit(tended_t *machine)
{
    actor_tell(machine->manager->actor, ACTOR_SHEDS, MSG(machine_exited, .name = machine->name));
    forget(machine);
}

static void on_exit_seen(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    report_exit(watcher->data);
}

static void on_recheck(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    report_exit(timer->data);
}

// Has the shed adopted again soon, which finds out what really runs.
static void recheck_later(tended_t *machine)
{
    unwatch(machine);
    ev_timer_init(&machine->recheck, on_recheck, RECHECK_S, 0);
    machine->recheck.data = machine;
    ev_timer_start(actor_loop(machine->manager->actor), &machine->recheck);
}

static void watch(tended_t *machine, const instance_t *instance)
{
    for (size_t i = 0; i < ARRAY_LEN(vital_roles); i++) {
        daemon_t process;
        if (processes_find(instance, vital_roles[i], &process)) {
            if (process.exit_fd < 0) {
                recheck_later(machine);
                return;
            }
            ev_io_init(&machine->exits[i], on_exit_seen, process.exit_fd, EV_READ);
            machine->exits[i].data = machine;
            ev_io_start(actor_loop(machine->manager->actor), &machine->exits[i]);
        } else if (processes_lost(instance, vital_roles[i])) {
            report_exit(machine);
            return;
        }
    }
    machine->aides = aides_watch(machine->manager->actor, machine->name, instance);
}

static void run_job(actor_t *worker, void *argument)
{
    job_t *job = argument;
    job->shed.worker = worker;
    job->succeeded = job->step(&job->shed, &job->err);
}

static void on_job_progress(void *context, msg_t *progress)
{
    const tended_t *machine = context;
    request_progress(machine->request, progress);
}

static void on_job_done(void *context, void *argument)
{
    tended_t *machine = context;
    autofree job_t *job = argument;
    autojson json_t *record = record_to_json(&job->shed.record);
    if (job->succeeded)
        request_reply(machine->request, MSG(machine_state, .record = record));
    else
        request_error(machine->request, &job->err);
    machine->request = NULL;
    machine->worker = NULL;
    if (!job->succeeded && job->step != lifecycle_create)
        recheck_later(machine);
    else if (job->succeeded && job->step != lifecycle_delete &&
             job->shed.record.status == SHED_RUNNING)
        watch(machine, &job->shed.instance);
    else
        forget(machine);
    record_free(&job->shed.record);
    instance_free(&job->shed.instance);
    free(job->shed.repo);
    free(job->shed.disk);
    shares_free(&job->shed.shares);
}

static void abort_job(void *context)
{
    const tended_t *machine = context;
    if (machine && machine->worker)
        worker_cancel(machine->worker);
}

static bool begin(manager_t *self, request_t *request, lifecycle_fn *step, const json_t *json,
                  extras_t extras)
{
    static const worker_class_t job_class = {run_job, on_job_done, on_job_progress};
    err_t err;
    autorecord record_t record = {0};
    if (!record_from_json(json, &record, &err)) {
        request_error(request, &err);
        return true;
    }
    tended_t *machine = zhashx_lookup(self->machines, record.name);
    if (machine && machine->worker) {
        request_fail(request, ERR_SERVER_BUSY, "shed '%s' is busy; try again", record.name);
        return true;
    }
    if (!machine) {
        machine = xcalloc(1, sizeof *machine);
        *machine = (tended_t){.manager = self, .name = xstrdup(record.name)};
        zhashx_insert(self->machines, machine->name, machine);
    }
    unwatch(machine);

    const server_config_t *config = actor_config(self->actor);
    job_t *job = xcalloc(1, sizeof *job);
    job->step = step;
    job->shed = (lifecycle_t){
        .driver = self->driver,
        .config = server_config_backend(config, self->driver->name),
        .instance = instance_of(config, record.name),
        .record = record,
        .repo = xstrdup(extras.repo),
        .disk = xstrdup(extras.disk),
        .used_at = extras.used_at,
    };
    record = (record_t){0};
    machine->request = request;
    request_on_cancel(request, abort_job, machine);
    machine->worker = worker_start(self->actor, &job_class, job, machine, &job->err);
    if (!machine->worker)
        on_job_done(machine, job);
    return true;
}

static bool handle(void *state, request_t *request, msg_t *msg)
{
    manager_t *self = state;
    const extras_t none = {0};
    switch (msg->type) {
    case MSG_machine_create:
        return begin(
            self, request, lifecycle_create, MSG_AS(machine_create, msg)->record,
            (extras_t){MSG_AS(machine_create, msg)->repo, MSG_AS(machine_create, msg)->disk, 0});
    case MSG_machine_start:
        return begin(self, request, lifecycle_start, MSG_AS(machine_start, msg)->record, none);
    case MSG_machine_adopt:
        return begin(self, request, lifecycle_adopt, MSG_AS(machine_adopt, msg)->record, none);
    case MSG_machine_stop:
        return begin(self, request, lifecycle_stop, MSG_AS(machine_stop, msg)->record, none);
    case MSG_machine_delete:
        return begin(self, request, lifecycle_delete, MSG_AS(machine_delete, msg)->record, none);
    case MSG_machine_copy:
        return begin(self, request, upper_copy, MSG_AS(machine_copy, msg)->record,
                     (extras_t){.disk = MSG_AS(machine_copy, msg)->disk});
    case MSG_machine_replace: {
        const msg_machine_replace_t *replace = MSG_AS(machine_replace, msg);
        return begin(self, request, upper_replace, replace->record,
                     (extras_t){.disk = replace->disk, .used_at = replace->used_at});
    }
    case MSG_machine_prune:
        return begin(self, request, upper_prune, MSG_AS(machine_prune, msg)->record,
                     (extras_t){.used_at = MSG_AS(machine_prune, msg)->used_at});
    case MSG_machine_abort:
        abort_job(zhashx_lookup(self->machines, MSG_AS(machine_abort, msg)->name));
        return true;
    default:
        return false;
    }
}

static void *create(actor_t *actor, const void *arguments, UNUSED err_t *err)
{
    manager_t *self = xcalloc(1, sizeof *self);
    *self = (manager_t){actor, arguments, hash_table_new()};
    return self;
}

static void destroy(void *state)
{
    manager_t *self = state;
    for (tended_t *machine; (machine = zhashx_first(self->machines));)
        forget(machine);
    zhashx_destroy(&self->machines);
    free(self);
}

const actor_class_t manager_actor = {.create = create, .handle = handle, .destroy = destroy};
