// The sheds actor: knows every shed by name, whatever its backend. It answers questions from
// memory, checks requests, and hands each change to the shed's state machine (shed.h).
#include "actors/vmm/logs.h"
#include "actors/vmm/processes.h"
#include "actors/vmm/shed.h"
#include "base/log.h"
#include "proto/names.h"
#include "proto/repo.h"
#include "proto/uuid.h"

const driver_t *backends_find(const backends_t *backends, const char *name)
{
    for (const driver_t *const *driver = backends->drivers; *driver; driver++)
        if (str_equal((*driver)->name, name))
            return *driver;
    return NULL;
}

static shed_t *find(shed_table_t *self, request_t *request, const char *name)
{
    shed_t *shed = zhashx_lookup(self->by_name, name ? name : "");
    if (shed && shed->exists)
        return shed;
    shed_fail_not_found(request, name ? name : "");
    return NULL;
}

static void on_list(shed_table_t *self, request_t *request, UNUSED const msg_shed_list_t *list)
{
    autostrv strv_t names = {0};
    for (const shed_t *shed = zhashx_first(self->by_name); shed; shed = zhashx_next(self->by_name))
        if (shed->exists)
            strv_add(&names, shed->name);
    strv_sort(&names);
    autojson json_t *sheds = json_array();
    for (size_t i = 0; i < names.count; i++)
        json_array_append_new(sheds, shed_to_api(zhashx_lookup(self->by_name, names.items[i])));
    request_reply(request, MSG(shed_listing, .sheds = sheds));
}

static void on_get(shed_table_t *self, request_t *request, const msg_shed_get_t *get)
{
    const shed_t *shed = find(self, request, get->name);
    if (!shed)
        return;
    autojson json_t *json = shed_to_api(shed);
    request_reply(request, MSG(shed_info, .shed = json));
}

static void on_logs(shed_table_t *self, request_t *request, const msg_logs_get_t *get)
{
    if (find(self, request, get->name))
        logs_serve(self->actor, request, get);
}

static const driver_t *choose_backend(const backends_t *backends, const char *name, err_t *err)
{
    const driver_t *driver = str_empty(name)             ? backends->fallback
                             : str_equal(name, "detect") ? backends->detected
                                                         : backends_find(backends, name);
    if (!driver) {
        autostrv strv_t names = {0};
        for (const driver_t *const *each = backends->drivers; *each; each++)
            strv_add(&names, (*each)->name);
        autofree char *offered = strv_join(&names, ", ");
        err_code(err, ERR_BACKEND_NOT_ENABLED, "this server has no backend '%.64s'; it has %s",
                 name, offered);
    }
    return driver;
}

// Zero asks for the default.
static bool choose_amount(const char *field, int64_t asked, int64_t fallback, int64_t min,
                          int64_t max, int64_t *chosen, err_t *err)
{
    *chosen = asked ? asked : fallback;
    return (*chosen >= min && *chosen <= max) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "%s must be from %" PRId64 " to %" PRId64 ", not %" PRId64, field, min, max,
                    *chosen);
}

// The present time as a record holds it, in whole seconds.
static char *record_time(void)
{
    return xstrdup(timestamp_format(clock_wall_us() / 1000000 * 1000000).text);
}

static bool plan_project(const msg_shed_create_t *create, record_t *record, err_t *err)
{
    record->no_provision = create->no_provision;
    if (!mounts_plan(create->local_dir, create->add_dirs, &record->project_mounts, err))
        return false;
    if (record->project_mounts.count)
        record->landing_dir = xstrdup(record->project_mounts.items[0].target);
    if (str_empty(create->repo))
        return true;
    if (!repo_check(create->repo, err))
        return false;
    record->repo = repo_url(create->repo);
    if (!create->no_provision && !record->landing_dir)
        record->landing_dir = repo_directory(create->repo);
    return true;
}

// The host's own kernel mounts a container's disk, so it must never get one that a VM has written.
static bool plan_copy(const msg_shed_create_t *create, record_t *record, err_t *err)
{
    const json_t *origin = create->origin;
    if (!str_equal(json_get_string(origin, "backend"), record->backend))
        return err_code(err, ERR_SNAPSHOT_BACKEND_MISMATCH,
                        "a disk from the backend %.64s cannot be used on %s; name no backend",
                        json_get_string(origin, "backend"), record->backend);
    record->from_snapshot = xstrdup(create->from_snapshot);
    record->forked_from = xstrdup(create->fork_of);
    str_set(&record->image, json_get_string(origin, "image"));
    str_set(&record->lower_digest, json_get_string(origin, "image_digest"));
    str_set(&record->repo, json_get_string(origin, "repo"));
    if (!record->landing_dir)
        record->landing_dir = xstrdup(json_get_string(origin, "landing_dir"));
    return true;
}

static bool plan(const shed_table_t *self, const msg_shed_create_t *create, record_t *record,
                 err_t *err)
{
    if (!name_check_shed(create->name, err) || !plan_project(create, record, err))
        return false;
    const char *backend =
        str_empty(create->backend) ? json_get_string(create->origin, "backend") : create->backend;
    const driver_t *driver = choose_backend(self->backends, backend, err);
    if (!driver)
        return false;
    const backend_config_t *defaults =
        server_config_backend(actor_config(self->actor), driver->name);
    record->name = xstrdup(create->name);
    record->created_at = record_time();
    record->id = xstrdup(uuid_v7().text);
    record->backend = xstrdup(driver->name);
    record->image = xstrdup(str_empty(create->image) ? defaults->default_image : create->image);
    return (!create->origin || plan_copy(create, record, err)) &&
           choose_amount("cpus", create->cpus, defaults->default_cpus, 1, 32, &record->cpus, err) &&
           choose_amount("memory_mb", create->memory_mb, defaults->default_memory_mb, 128, 262144,
                         &record->memory_mb, err) &&
           choose_amount("upper_size_bytes", create->upper_size_bytes, defaults->upper_size_bytes,
                         GIB, 100 * GIB, &record->upper_size_bytes, err);
}

static void on_create(shed_table_t *self, request_t *request, const msg_shed_create_t *create)
{
    err_t err;
    wanted_t wanted = {.repo = create->repo, .disk = create->disk};
    const shed_t *namesake = create->name ? zhashx_lookup(self->by_name, create->name) : NULL;
    if (!plan(self, create, &wanted.record, &err))
        request_error(request, &err);
    else if (!create->check_only)
        shed_submit(shed_entry(self, create->name), OP_CREATE, request, &wanted);
    else if (namesake && namesake->exists)
        shed_fail_exists(namesake, request);
    else
        request_reply(request, MSG(ok));
    record_free(&wanted.record);
}

static bool submit(shed_table_t *self, request_t *request, op_kind_t kind, const char *name)
{
    shed_t *shed = find(self, request, name);
    if (shed)
        shed_submit(shed, kind, request, NULL);
    return true;
}

static void on_copy(shed_table_t *self, request_t *request, const msg_shed_copy_t *copy)
{
    shed_t *shed = find(self, request, copy->name);
    if (shed)
        shed_submit(shed, copy->live ? OP_COPY_LIVE : OP_COPY, request,
                    &(wanted_t){.disk = copy->disk});
}

static void on_replace(shed_table_t *self, request_t *request, const msg_shed_replace_t *replace)
{
    shed_t *shed = find(self, request, replace->name);
    if (shed)
        shed_submit(shed, OP_REPLACE, request,
                    &(wanted_t){.disk = replace->disk, .used_at = replace->used_at});
}

static void on_prune(shed_table_t *self, request_t *request, const msg_shed_prune_t *prune)
{
    shed_t *shed = find(self, request, prune->name);
    if (shed)
        shed_submit(shed, OP_PRUNE, request, &(wanted_t){.used_at = prune->used_at});
}

static void on_heartbeat(shed_table_t *self, UNUSED request_t *request,
                         const msg_guest_heartbeat_t *beat)
{
    shed_t *shed = find(self, NULL, beat->name);
    if (shed) {
        shed->last_healthy = clock_wall_us();
        shed->started_at = beat->started_at;
        json_decref(shed->extensions);
        shed->extensions = json_incref(beat->extensions);
    }
}

static void on_silence(shed_table_t *self, UNUSED request_t *request,
                       const msg_guest_silence_t *news)
{
    shed_t *shed = find(self, NULL, news->name);
    if (!shed)
        return;
    free_at(&shed->silence);
    if (!str_empty(news->problem))
        shed->silence = xasprintf("%s; wait for it, or stop the shed", news->problem);
    if (shed->record.status == SHED_RUNNING)
        log_warn("shed '%s': %s", shed->name, shed->silence ? shed->silence : "it answers again");
}

static void on_impaired(shed_table_t *self, UNUSED request_t *request,
                        const msg_machine_impaired_t *news)
{
    shed_t *shed = find(self, NULL, news->name);
    if (shed && shed->record.status == SHED_RUNNING && !str_equal(shed->problem, news->problem)) {
        str_set(&shed->problem, news->problem);
        log_warn("shed '%s': %s", shed->name, shed->problem);
    }
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(shed_list, on_list);
        ON(shed_get, on_get);
        ON(logs_get, on_logs);
        ON(shed_create, on_create);
        ON(shed_copy, on_copy);
        ON(shed_replace, on_replace);
        ON(shed_prune, on_prune);
        ON(guest_heartbeat, on_heartbeat);
        ON(guest_silence, on_silence);
        ON(machine_impaired, on_impaired);
    case MSG_shed_start:
        return submit(self, request, OP_START, MSG_AS(shed_start, msg)->name);
    case MSG_shed_wake:
        return submit(self, request, OP_WAKE, MSG_AS(shed_wake, msg)->name);
    case MSG_shed_stop:
        return submit(self, request, OP_STOP, MSG_AS(shed_stop, msg)->name);
    case MSG_shed_delete:
        return submit(self, request, OP_DELETE, MSG_AS(shed_delete, msg)->name);
    case MSG_machine_exited:
        return submit(self, NULL, OP_ADOPT, MSG_AS(machine_exited, msg)->name);
    default:
        return false;
    }
}

// Stands in for a record that cannot be read, so that the shed can be listed and deleted.
static record_t placeholder(const shed_table_t *self, const instance_t *instance)
{
    // Only its own backend can clear away what it holds outside its folders.
    autofree char *noted = instance_backend(instance);
    const driver_t *driver = backends_find(self->backends, noted);
    return (record_t){.name = xstrdup(instance->name),
                      .status = SHED_ERROR,
                      .created_at = record_time(),
                      .backend = xstrdup(driver ? driver->name : "unknown")};
}

static void load(shed_table_t *self, const char *name)
{
    autoinstance instance_t instance = instance_of(actor_config(self->actor), name);
    shed_t *shed = shed_entry(self, name);
    if (instance_is_rubbish(&instance)) {
        shed->record = placeholder(self, &instance);
        shed_submit(shed, OP_SWEEP, NULL, NULL);
        return;
    }
    shed->exists = true;
    err_t err;
    if (!instance_load(&instance, &shed->record, &err)) {
        record_free(&shed->record);
        shed->record = placeholder(self, &instance);
    } else if (!backends_find(self->backends, shed->record.backend)) {
        err_set(&err, "this server has no backend '%s'", shed->record.backend);
        shed->record.status = SHED_ERROR;
    } else if (!processes_run(&instance, MACHINE_MAIN) &&
               !instance_check_released(&shed->record, &err)) {
        shed->record.status = SHED_ERROR;
    } else {
        shed_submit(shed, OP_ADOPT, NULL, NULL);
        // Until the manager has answered, this is what the API shows.
        processes_observe(&instance, &shed->record);
        return;
    }
    shed->problem = xasprintf("%s. Its disk is untouched: %s", err.text, instance.upper);
    log_error("shed '%s' cannot be used: %s", name, shed->problem);
}

static void *create(actor_t *actor, const void *arguments, err_t *err)
{
    autostrv strv_t names = {0};
    if (!instance_list(actor_config(actor), &names, err))
        return NULL;
    shed_table_t *self = xcalloc(1, sizeof *self);
    *self = (shed_table_t){actor, arguments, hash_table_new()};
    for (size_t i = 0; i < names.count; i++)
        load(self, names.items[i]);
    return self;
}

static void destroy(void *state)
{
    shed_table_t *self = state;
    for (shed_t *shed; (shed = zhashx_first(self->by_name));)
        shed_destroy(&shed);
    zhashx_destroy(&self->by_name);
    free(self);
}

const actor_class_t sheds_actor = {.create = create, .handle = handle, .destroy = destroy};
