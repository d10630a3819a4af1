#include "actors/vmm/shed.h"

#include "base/log.h"
#include <string.h>

enum {
    OPS_MAX = 1024 // waiting for one shed
};

typedef struct {
    shed_t *shed;
    op_kind_t kind;
    request_t *request;
    record_t wanted;
    char *repo, *disk;
    int64_t used_at;
    bool aborted;
    bool usable;       // a start that only waits for its startup hook; `wanted` is its record
    ev_timer patience; // of a delete that waits for a stop
} op_t;

static void advance(shed_t *shed);

shed_t *shed_entry(shed_table_t *table, const char *name)
{
    shed_t *shed = zhashx_lookup(table->by_name, name);
    if (!shed) {
        shed = xcalloc(1, sizeof *shed);
        *shed = (shed_t){.table = table, .name = xstrdup(name), .ops = zlist_new()};
        zhashx_insert(table->by_name, name, shed);
    }
    return shed;
}

static void drop_op(op_t *op)
{
    ev_timer_stop(actor_loop(op->shed->table->actor), &op->patience);
    zlist_remove(op->shed->ops, op);
    record_free(&op->wanted);
    free(op->repo);
    free(op->disk);
    free(op);
}

void shed_destroy(shed_t **slot)
{
    shed_t *shed = *slot;
    zhashx_delete(shed->table->by_name, shed->name);
    for (op_t *op; (op = zlist_head(shed->ops));)
        drop_op(op);
    zlist_destroy(&shed->ops);
    record_free(&shed->record);
    free(shed->problem);
    free(shed->silence);
    json_decref(shed->extensions);
    free(shed->name);
    free_at(slot);
}

json_t *shed_to_api(const shed_t *shed)
{
    json_t *json = record_to_api(&shed->record);
    const driver_t *driver = backends_find(shed->table->backends, shed->record.backend);
    autofree char *id = xasprintf("%s%s", driver ? driver->id_prefix : "", shed->name);
    json_put_string(json, "container_id", id);
    bool silent = shed->silence && shed->record.status == SHED_RUNNING;
    json_put_string(json, "error", silent ? shed->silence : shed->problem);
    if (shed->record.status == SHED_RUNNING && shed->last_healthy) {
        json_put_string(json, "last_healthy", timestamp_format(shed->last_healthy).text);
        json_put_string(json, "started_at", timestamp_format(shed->started_at).text);
        if (json_object_size(shed->extensions) > 0)
            json_object_set(json, "extensions", shed->extensions);
    }
    return json;
}

void shed_fail_not_found(request_t *request, const char *name)
{
    request_fail(request, ERR_SHED_NOT_FOUND, "shed '%s' not found", name);
}

static void reply_shed(const shed_t *shed, request_t *request)
{
    autojson json_t *json = shed_to_api(shed);
    request_reply(request, MSG(shed_info, .shed = json));
}

void shed_fail_exists(const shed_t *shed, request_t *request)
{
    request_fail(request, ERR_SHED_ALREADY_EXISTS, "shed '%s' already exists", shed->name);
}

// A shed whose backend is unknown can still be deleted, as that is the same for all.
static char *manager_of(const shed_t *shed)
{
    const backends_t *backends = shed->table->backends;
    const driver_t *driver = backends_find(backends, shed->record.backend);
    return xasprintf(ACTOR_VMM "%s", (driver ? driver : backends->fallback)->name);
}

static void set_problem(shed_t *shed, const char *problem)
{
    str_set(&shed->problem, problem);
    shed->record.status = SHED_ERROR;
}

static void take_wanted(shed_t *shed, op_t *op)
{
    record_free(&shed->record);
    shed->record = op->wanted;
    op->wanted = (record_t){0};
}

static void settle_success(shed_t *shed, const op_t *op, const msg_machine_state_t *state)
{
    if (op->kind == OP_DELETE || op->kind == OP_PRUNE || op->kind == OP_SWEEP) {
        log_info(op->kind == OP_SWEEP ? "cleared away the remains of '%s'" : "deleted shed '%s'",
                 shed->name);
        shed->exists = false;
        request_reply(op->request, MSG(ok));
        return;
    }
    shed_status_t before = shed->record.status;
    bool valid = record_from_json(state->record, &shed->record, &(err_t){0});
    assert(valid);
    if (shed->record.status != SHED_RUNNING)
        free_at(&shed->problem);
    if (shed->record.status != before)
        log_info("shed '%s' is %s", shed->name, shed_status_name(shed->record.status));
    reply_shed(shed, op->request);
}

static bool is_half_deleted(const shed_t *shed)
{
    autoinstance instance_t instance = instance_of(actor_config(shed->table->actor), shed->name);
    return instance_is_rubbish(&instance);
}

// What follows an error's first line may be a guest's words, which are for the asker alone.
static void settle_failure(shed_t *shed, op_t *op, const err_t *err)
{
    if (err->code != ERR_SHUTTING_DOWN)
        log_warn("shed '%s': %.*s", shed->name, (int)strcspn(err->text, "\n"), err->text);
    if (op->kind == OP_CREATE)
        shed->exists = false;
    else if (op->usable)
        take_wanted(shed, op);
    else if (op->kind == OP_START || op->kind == OP_WAKE)
        shed->record.status = SHED_STOPPED;
    else if ((op->kind == OP_DELETE || op->kind == OP_PRUNE) && is_half_deleted(shed))
        set_problem(shed, err->text);
    if (op->aborted && err->code == ERR_CANCELLED)
        request_fail(op->request, ERR_CANCELLED, "shed '%s' was deleted while it was starting",
                     shed->name);
    else
        request_error(op->request, err);
}

static void on_done(void *context, msg_t *reply, const err_t *err)
{
    op_t *op = context;
    shed_t *shed = op->shed;
    if (reply)
        settle_success(shed, op, MSG_AS(machine_state, reply));
    else
        settle_failure(shed, op, err);
    drop_op(op);
    advance(shed);
}

static void on_progress(void *context, msg_t *progress)
{
    op_t *op = context;
    if (progress->type == MSG_machine_usable)
        op->usable =
            record_from_json(MSG_AS(machine_usable, progress)->record, &op->wanted, &(err_t){0});
    else
        request_progress(op->request, progress);
}

// Answers an operation that the shed's state leaves nothing to do for.
static bool answer_at_once(shed_t *shed, const op_t *op)
{
    shed_status_t status = shed->record.status;
    if (op->kind == OP_SWEEP || (op->kind == OP_CREATE && !shed->exists) ||
        (op->kind == OP_DELETE && shed->exists))
        return false;
    if (op->kind == OP_CREATE)
        shed_fail_exists(shed, op->request);
    else if (!shed->exists && op->kind == OP_DELETE && op->aborted)
        request_reply(op->request, MSG(ok));
    else if (!shed->exists)
        shed_fail_not_found(op->request, shed->name);
    else if (status == SHED_ERROR)
        request_fail(op->request, ERR_BACKEND_ERROR, "shed '%s' cannot be used: %s", shed->name,
                     shed->problem);
    else if (op->kind == OP_START && status == SHED_RUNNING)
        request_fail(op->request, ERR_SHED_ALREADY_RUNNING, "shed '%s' is already running",
                     shed->name);
    else if (op->kind == OP_STOP && status == SHED_STOPPED)
        request_fail(op->request, ERR_SHED_ALREADY_STOPPED, "shed '%s' is already stopped",
                     shed->name);
    else if (op->kind == OP_COPY && status == SHED_RUNNING)
        request_fail(op->request, ERR_SNAPSHOT_SOURCE_RUNNING,
                     "shed '%s' is running; stop it first, or copy it with 'shed fork'",
                     shed->name);
    else if ((op->kind == OP_REPLACE || op->kind == OP_PRUNE) && status == SHED_RUNNING)
        request_fail(op->request, ERR_SHED_NOT_STOPPED, "shed '%s' is running; stop it first",
                     shed->name);
    else if (op->kind == OP_WAKE && status == SHED_RUNNING)
        reply_shed(shed, op->request);
    else
        return false;
    return true;
}

static void begin(shed_t *shed, op_t *op)
{
    if (op->kind == OP_CREATE) {
        take_wanted(shed, op);
        shed->exists = true;
        str_set(&shed->problem, NULL);
    }
    if (op->kind == OP_WAKE)
        request_progress(op->request, MSG(progress, .message = "Starting..."));
    autojson json_t *record = record_to_json(&shed->record);
    const msg_t *const steps[] = {
        [OP_CREATE] = MSG(machine_create, .record = record, .repo = op->repo, .disk = op->disk),
        [OP_START] = MSG(machine_start, .record = record),
        [OP_WAKE] = MSG(machine_start, .record = record),
        [OP_STOP] = MSG(machine_stop, .record = record),
        [OP_DELETE] = MSG(machine_delete, .record = record),
        [OP_ADOPT] = MSG(machine_adopt, .record = record),
        [OP_SWEEP] = MSG(machine_delete, .record = record),
        [OP_COPY] = MSG(machine_copy, .record = record, .disk = op->disk),
        [OP_COPY_LIVE] = MSG(machine_copy, .record = record, .disk = op->disk),
        [OP_REPLACE] =
            MSG(machine_replace, .record = record, .disk = op->disk, .used_at = op->used_at),
        [OP_PRUNE] = MSG(machine_prune, .record = record, .used_at = op->used_at),
    };
    bool boots = op->kind == OP_CREATE || op->kind == OP_START || op->kind == OP_WAKE;
    if (boots) {
        shed->record.status = SHED_STARTING;
        shed->last_healthy = 0;
        free_at(&shed->silence);
    }
    autofree char *manager = manager_of(shed);
    ask_t *ask = actor_ask(shed->table->actor, manager, steps[op->kind],
                           boots ? TIMEOUT_HOOKS_MS : TIMEOUT_SLOW_MS, on_done, op);
    ask_on_progress(ask, on_progress);
}

// Begins the first operation that has something to do, or lets go of a name that is unused.
static void advance(shed_t *shed)
{
    for (op_t *op; (op = zlist_head(shed->ops)); drop_op(op)) {
        request_resume(op->request);
        if (!answer_at_once(shed, op)) {
            begin(shed, op);
            return;
        }
    }
    if (!shed->exists)
        shed_destroy(&shed);
}

static void abort_op(op_t *op)
{
    autofree char *manager = manager_of(op->shed);
    op->aborted = true;
    actor_tell(op->shed->table->actor, manager, MSG(machine_abort, .name = op->shed->name));
}

// Only a create or a copy is undone when its asker leaves; others may be waiting for a start.
static void on_cancel(void *context)
{
    op_t *op = context;
    if (op != zlist_head(op->shed->ops)) {
        request_fail(op->request, ERR_CANCELLED, "cancelled");
        drop_op(op);
    } else if (op->kind == OP_CREATE || op->kind == OP_COPY || op->kind == OP_COPY_LIVE) {
        abort_op(op);
    }
}

// Cut off from the guest, the stop goes on to power it off.
static void on_patience_over(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    const op_t *op = timer->data;
    shed_t *shed = op->shed;
    const op_t *current = zlist_first(shed->ops);
    if (current->kind == OP_STOP && zlist_next(shed->ops) == op)
        actor_tell(shed->table->actor, ACTOR_EDGE, MSG(guest_detach, .name = shed->name));
}

// A guest may take minutes over a flush that the delete has no use for.
static void lose_patience_later(op_t *op)
{
    actor_t *actor = op->shed->table->actor;
    const backend_config_t *config =
        server_config_backend(actor_config(actor), op->shed->record.backend);
    ev_timer_init(&op->patience, on_patience_over, (double)config->stop_timeout_ms / SECOND_MS, 0);
    op->patience.data = op;
    ev_timer_start(actor_loop(actor), &op->patience);
}

void shed_submit(shed_t *shed, op_kind_t kind, request_t *request, wanted_t *wanted)
{
    op_t *current = zlist_head(shed->ops);
    bool leaving =
        current && (current->kind == OP_DELETE || (current->kind == OP_CREATE && current->aborted));
    if (kind == OP_CREATE && shed->exists && !leaving) {
        shed_fail_exists(shed, request);
        return;
    }
    // Or a startup hook that hangs would keep out whoever comes to mend it.
    if (kind == OP_WAKE && current && current->usable && !current->aborted) {
        reply_shed(shed, request);
        return;
    }
    if (request && zlist_size(shed->ops) >= OPS_MAX) {
        request_fail(request, ERR_SERVER_BUSY, "shed '%s' has %d requests waiting; try again",
                     shed->name, OPS_MAX);
        return;
    }
    op_t *op = xcalloc(1, sizeof *op);
    *op = (op_t){.shed = shed, .kind = kind, .request = request};
    if (wanted) {
        op->wanted = wanted->record;
        wanted->record = (record_t){0};
        op->repo = str_empty(wanted->repo) ? NULL : xstrdup(wanted->repo);
        op->disk = xstrdup(wanted->disk);
        op->used_at = wanted->used_at;
    }
    zlist_append(shed->ops, op);
    if (request)
        request_on_cancel(request, on_cancel, op);

    if (!current) {
        advance(shed);
    } else if (shed->record.status == SHED_STARTING && kind == OP_DELETE) {
        // Nobody should have to wait out a boot that hangs in order to be rid of it. A create
        // then undoes itself, which counts as the work of the one delete that ended it.
        op->aborted = current->kind == OP_CREATE && !current->aborted;
        abort_op(current);
    } else if (current->kind == OP_STOP && kind == OP_DELETE) {
        lose_patience_later(op);
    } else if (current->usable && kind == OP_STOP) {
        // This only ends the wait for the hook; the start still succeeds.
        abort_op(current);
    } else if (shed->record.status == SHED_STARTING && kind == OP_WAKE) {
        request_progress(request, MSG(progress, .message = "Starting..."));
    }
}
