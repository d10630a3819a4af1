// Takes, shows and deletes snapshots.
#include "actors/vmm/disks/images.h"
#include "actors/vmm/disks/snapshot.h"
#include "actors/vmm/disks/tasks.h"
#include "actors/vmm/disks/usage.h"
#include "base/file.h"
#include "base/log.h"
#include "proto/names.h"

enum {
    COMMENT_BYTES_MAX = 64 * 1024
};

// Adds what the API shows but is never stored.
static json_t *present(const server_config_t *config, json_t *record)
{
    autofree char *dir = snapshot_dir(config, json_get_string(record, "name"));
    autofree char *disk = path_join(dir, SNAPSHOT_DISK);
    bool cached = images_are_whole(config, json_get_string(record, "lower_digest"));
    json_object_set_new(record, "lower_cached", json_boolean(cached));
    json_put_int(record, "physical_bytes", usage_of(disk).physical);
    return record;
}

json_t *task_snapshot_list(actor_t *worker, UNUSED const msg_t *order, err_t *err)
{
    const server_config_t *config = actor_config(worker);
    autostrv strv_t names = {0};
    if (!snapshot_names(config, &names, err))
        return NULL;
    json_t *snapshots = json_array(), *body = json_pack("{s:o}", "snapshots", snapshots);
    autojson json_t *warnings = json_array();
    for (size_t i = 0; i < names.count; i++) {
        json_t *record = snapshot_read(config, names.items[i], err);
        if (record)
            json_array_append_new(snapshots, present(config, record));
        else if (err->code != ERR_SNAPSHOT_NOT_FOUND)
            json_array_append_new(warnings, json_string(err->text));
    }
    if (json_array_size(warnings))
        json_object_set(body, "warnings", warnings);
    return body;
}

json_t *task_snapshot_get(actor_t *worker, const msg_t *order, err_t *err)
{
    json_t *record = snapshot_read(actor_config(worker), MSG_AS(snapshot_get, order)->name, err);
    return record ? present(actor_config(worker), record) : NULL;
}

json_t *task_snapshot_delete(actor_t *worker, const msg_t *order, err_t *err)
{
    const char *name = MSG_AS(snapshot_delete, order)->name;
    if (!snapshot_remove(actor_config(worker), name, err))
        return NULL;
    log_info("deleted snapshot '%s'", name);
    return json_object();
}

static json_t *describe(const msg_snapshot_create_t *create, const json_t *shed, const char *disk)
{
    json_t *record = json_pack("{s:i,s:s}", "version", SNAPSHOT_VERSION, "name", create->name);
    json_put_string(record, "backend", json_get_string(shed, "backend"));
    json_put_string(record, "source_shed", create->source);
    json_put_string(record, "source_image", json_get_string(shed, "image"));
    const json_t *mounts = json_object_get(shed, "project_mounts");
    autojson json_t *dirs = json_array();
    for (size_t i = 0; i < json_array_size(mounts); i++)
        json_array_append(dirs, json_object_get(json_array_get(mounts, i), "source"));
    if (json_array_size(dirs))
        json_object_set(record, "source_local_dirs", dirs);
    else
        json_put_string(record, "landing_dir", json_get_string(shed, "landing_dir"));
    json_put_string(record, "comment", create->comment);
    json_put_string(record, "created_at",
                    timestamp_format(clock_wall_us() / 1000000 * 1000000).text);
    json_put_int(record, "size_bytes", usage_of(disk).logical);
    json_put_string(record, "lower_digest", json_get_string(shed, "image_digest"));
    return record;
}

static json_t *list_warnings(const json_t *snapshot)
{
    json_t *warnings = json_array();
    if (json_object_get(snapshot, "source_local_dirs"))
        json_array_append_new(warnings,
                              json_string("source shed used --local-dir; host-mounted "
                                          "directories are not captured in the snapshot"));
    if (!json_is_true(json_object_get(snapshot, "lower_cached")))
        json_array_append_new(warnings,
                              json_string("the source shed's image is not in the store; "
                                          "no shed can boot from the snapshot without it"));
    return warnings;
}

static bool check_create(const msg_snapshot_create_t *create, err_t *err)
{
    return name_check_snapshot(create->name, err) && name_check_shed(create->source, err) &&
           (!create->comment || strlen(create->comment) <= COMMENT_BYTES_MAX ||
            err_code(err, ERR_INVALID_REQUEST, "the comment is longer than the limit of %d bytes",
                     COMMENT_BYTES_MAX));
}

json_t *task_snapshot_create(actor_t *worker, const msg_t *order, err_t *err)
{
    const msg_snapshot_create_t *create = MSG_AS(snapshot_create, order);
    const server_config_t *config = actor_config(worker);
    if (!check_create(create, err))
        return NULL;
    autojson json_t *shed = task_ask_shed(worker, MSG(shed_get, .name = create->source), err);
    autodraft draft_t draft = {0};
    autoclose int hold = -1;
    if (!shed || !snapshot_check_free(config, create->name, err) ||
        !draft_begin(config->snapshots_dir, &draft, err) ||
        !task_copy_disk(worker, MSG(shed_copy, .name = create->source, .disk = draft.disk), &shed,
                        &hold, err))
        return NULL;
    autojson json_t *record = describe(create, shed, draft.disk);
    if (!snapshot_commit(config, &draft, record, err))
        return NULL;
    log_info("took snapshot '%s' of shed '%s'", create->name, create->source);
    present(config, record);
    return json_pack("{s:O,s:o}", "snapshot", record, "warnings", list_warnings(record));
}
