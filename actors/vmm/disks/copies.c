// Gives a shed a copy of a disk: a new shed, from a snapshot or as a fork, or an old one, restored.
//
// The copy is made and flushed in a draft. Only then is it offered to the shed's queue, where a
// rename puts it in place.
#include "actors/vmm/disks/snapshot.h"
#include "actors/vmm/disks/tasks.h"
#include "actors/vmm/disks/usage.h"
#include "actors/vmm/instance.h"
#include "base/file.h"
#include "base/log.h"
#include "base/sparse.h"
#include "base/units.h"
#include "proto/names.h"

static bool is_cancelled(void *worker)
{
    return worker_cancelled(worker);
}

static bool copy_snapshot(actor_t *worker, const snapshot_t *snapshot, draft_t *draft, err_t *err)
{
    worker_say(worker, "Copying snapshot '%s'...", json_get_string(snapshot->record, "name"));
    return draft_begin(actor_config(worker)->uppers_dir, draft, err) &&
           sparse_copy(snapshot->disk, draft->disk, &(sparse_options_t){is_cancelled, worker, true},
                       err) &&
           file_sync(draft->disk, err);
}

// Has the sheds actor judge the create without doing it, so that a mistake costs no copy.
static bool rehearse(actor_t *worker, msg_shed_create_t create, err_t *err)
{
    create.check_only = true;
    return worker_do(worker, ACTOR_SHEDS, &create.head, TIMEOUT_QUICK_MS, err);
}

static json_t *spawn_from_snapshot(actor_t *worker, msg_shed_create_t create, err_t *err)
{
    autosnapshot snapshot_t snapshot = {0};
    if (!snapshot_open(actor_config(worker), create.from_snapshot, &snapshot, err))
        return NULL;
    const json_t *record = snapshot.record;
    int64_t bytes = json_get_int(record, "size_bytes");
    if (create.upper_size_bytes && create.upper_size_bytes != bytes) {
        err_code(err, ERR_INVALID_REQUEST,
                 "a shed from snapshot '%s' has that snapshot's disk, of %s; ask for no other size",
                 create.from_snapshot, size_format(bytes).text);
        return NULL;
    }
    autojson json_t *origin = json_object();
    json_put_string(origin, "backend", json_get_string(record, "backend"));
    json_put_string(origin, "image", json_get_string(record, "source_image"));
    json_put_string(origin, "image_digest", json_get_string(record, "lower_digest"));
    json_put_string(origin, "landing_dir", json_get_string(record, "landing_dir"));
    create.origin = origin;
    create.upper_size_bytes = bytes;
    autodraft draft_t draft = {0};
    if (!rehearse(worker, create, err) || !copy_snapshot(worker, &snapshot, &draft, err))
        return NULL;
    if (json_object_get(record, "source_local_dirs") && str_empty(create.local_dir))
        worker_warn(worker, "the host directories that the snapshot's source mounted are not in "
                            "it; --local-dir mounts one");
    create.disk = draft.disk;
    return task_ask_shed(worker, &create.head, err);
}

// A shed that runs without a helper has an error too, but its disk is sound.
static bool check_usable(const json_t *shed, err_t *err)
{
    return !str_equal(json_get_string(shed, "status"), "error") ||
           err_set(err, "shed '%s' cannot be used: %s", json_get_string(shed, "name"),
                   json_get_string(shed, "error"));
}

static json_t *spawn_fork(actor_t *worker, msg_shed_create_t create, err_t *err)
{
    autojson json_t *source = task_ask_shed(worker, MSG(shed_get, .name = create.fork_of), err);
    autodraft draft_t draft = {0};
    autoclose int hold = -1;
    create.origin = source;
    if (!source || !check_usable(source, err) || !rehearse(worker, create, err) ||
        !draft_begin(actor_config(worker)->uppers_dir, &draft, err) ||
        !task_copy_disk(worker,
                        MSG(shed_copy, .name = create.fork_of, .disk = draft.disk, .live = true),
                        &source, &hold, err) ||
        !file_sync(draft.disk, err))
        return NULL;
    if (json_object_get(source, "project_mounts")) {
        worker_warn(worker, "the host directories that '%s' mounts are not part of the fork",
                    create.fork_of);
        json_object_del(source, "landing_dir");
    }
    create.origin = source;
    create.disk = draft.disk;
    create.upper_size_bytes = usage_of(draft.disk).logical;
    create.cpus = create.cpus ? create.cpus : json_get_int(source, "cpus");
    create.memory_mb = create.memory_mb ? create.memory_mb : json_get_int(source, "memory_mb");
    return task_ask_shed(worker, &create.head, err);
}

json_t *task_spawn(actor_t *worker, const msg_t *order, err_t *err)
{
    const msg_shed_create_t *create = MSG_AS(shed_create, order);
    return create->fork_of ? spawn_fork(worker, *create, err)
                           : spawn_from_snapshot(worker, *create, err);
}

static bool check_fits(const json_t *shed, const json_t *snapshot, err_t *err)
{
    const char *name = json_get_string(shed, "name"), *taken = json_get_string(snapshot, "name");
    const char *backend = json_get_string(snapshot, "backend");
    if (!str_equal(json_get_string(shed, "backend"), backend))
        return err_code(err, ERR_SNAPSHOT_BACKEND_MISMATCH,
                        "snapshot '%s' was taken on the backend %s, and shed '%s' runs on %s",
                        taken, backend, name, json_get_string(shed, "backend"));
    if (!str_equal(json_get_string(shed, "status"), "stopped"))
        return err_code(err, ERR_SHED_NOT_STOPPED, "shed '%s' is running; stop it first", name);
    // A disk holds only the changes to its image, and makes no sense on another.
    return str_equal(json_get_string(shed, "image_digest"),
                     json_get_string(snapshot, "lower_digest")) ||
           err_code(err, ERR_INVALID_REQUEST,
                    "snapshot '%s' was taken on another image than that of shed '%s'; make a new "
                    "shed of it with 'shed create NAME --from-snapshot %s'",
                    taken, name, taken);
}

json_t *task_restore(actor_t *worker, const msg_t *order, err_t *err)
{
    const msg_snapshot_restore_t *restore = MSG_AS(snapshot_restore, order);
    const server_config_t *config = actor_config(worker);
    if (!name_check_shed(restore->name, err))
        return NULL;
    // Taken first, this vouches at the turn that the shed is still the one that is checked here.
    autoinstance instance_t instance = instance_of(config, restore->name);
    int64_t used_at = instance_used_at(&instance);
    autojson json_t *shed = task_ask_shed(worker, MSG(shed_get, .name = restore->name), err);
    autosnapshot snapshot_t snapshot = {0};
    autodraft draft_t draft = {0};
    if (!shed || !check_usable(shed, err) ||
        !snapshot_open(config, restore->snapshot, &snapshot, err) ||
        !check_fits(shed, snapshot.record, err) || !copy_snapshot(worker, &snapshot, &draft, err))
        return NULL;
    json_t *restored = task_ask_shed(
        worker, MSG(shed_replace, .name = restore->name, .disk = draft.disk, .used_at = used_at),
        err);
    if (restored)
        log_info("restored shed '%s' to snapshot '%s'", restore->name, restore->snapshot);
    return restored;
}
