#include "actors/vmm/disks/snapshot.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "actors/vmm/disks/images.h"
#include "base/file.h"
#include "proto/errors.h"
#include "proto/names.h"
#include "proto/record.h"

#define RECORD_BYTES_MAX MIB

char *snapshot_dir(const server_config_t *config, const char *name)
{
    return path_join(config->snapshots_dir, name);
}

bool snapshot_names(const server_config_t *config, strv_t *names, err_t *err)
{
    autostrv strv_t entries = {0};
    if (!dir_list(config->snapshots_dir, &entries, err))
        return false;
    for (size_t i = 0; i < entries.count; i++)
        if (name_check_snapshot(entries.items[i], &(err_t){0}))
            strv_add(names, entries.items[i]);
    return true;
}

static bool fail_not_found(const char *name, err_t *err)
{
    return err_code(err, ERR_SNAPSHOT_NOT_FOUND, "snapshot '%s' not found", name);
}

// The folder of a snapshot that exists.
static char *find(const server_config_t *config, const char *name, err_t *err)
{
    if (!name_check_snapshot(name, err))
        return NULL;
    char *dir = snapshot_dir(config, name);
    if (!path_exists(dir)) {
        fail_not_found(name, err);
        free_at(&dir);
    }
    return dir;
}

static bool check_record(const json_t *record, const char *name, err_t *err)
{
    int64_t version = json_get_int(record, "version");
    if (version != SNAPSHOT_VERSION)
        return err_set(err, "it has format version %" PRId64 " and this server reads %d%s", version,
                       SNAPSHOT_VERSION, version > SNAPSHOT_VERSION ? "; upgrade shed-server" : "");
    if (!str_equal(json_get_string(record, "name"), name))
        return err_set(err, "it names another snapshot");
    return (!str_empty(json_get_string(record, "backend")) &&
            !str_empty(json_get_string(record, "lower_digest"))) ||
           err_set(err, "it lacks backend or lower_digest");
}

json_t *snapshot_read(const server_config_t *config, const char *name, err_t *err)
{
    autofree char *dir = find(config, name, err);
    if (!dir)
        return NULL;
    autofree char *path = path_join(dir, SNAPSHOT_RECORD);
    autojson json_t *record = json_read_file(path, RECORD_BYTES_MAX, err);
    if (record && (check_record(record, name, err) || err_wrap(err, "%s", path)))
        return json_incref(record);
    if (path_exists(dir))
        err_wrap(err, "snapshot '%s' cannot be used", name);
    else
        fail_not_found(name, err);
    return NULL;
}

// The disk is opened first and found still in place last, so the record is known to be its own,
// and the image was held while the snapshot still pinned it.
bool snapshot_open(const server_config_t *config, const char *name, snapshot_t *self, err_t *err)
{
    autofree char *dir = find(config, name, err);
    if (!dir)
        return false;
    autofree char *path = path_join(dir, SNAPSHOT_DISK);
    autoclose int disk = open(path, O_RDONLY | O_CLOEXEC);
    if (disk < 0)
        return path_exists(dir) ? err_errno(err, "cannot read %s", path)
                                : fail_not_found(name, err);
    autojson json_t *record = snapshot_read(config, name, err);
    if (!record)
        return false;
    autoclose int hold = images_hold(config, json_get_string(record, "lower_digest"));
    struct stat opened, named;
    if (fstat(disk, &opened) != 0 || stat(path, &named) != 0 || opened.st_ino != named.st_ino)
        return fail_not_found(name, err);
    int64_t bytes = json_get_int(record, "size_bytes");
    if (bytes && bytes != opened.st_size)
        return err_set(err, "snapshot '%s' is damaged: %s has %" PRId64 " bytes, not %" PRId64,
                       name, path, (int64_t)opened.st_size, bytes);
    json_put_int(record, "size_bytes", opened.st_size);
    *self = (snapshot_t){json_incref(record), fd_take(&disk), fd_take(&hold)};
    return true;
}

void snapshot_close(snapshot_t *self)
{
    if (!self->record)
        return;
    json_release(&self->record);
    fd_close(&self->disk);
    fd_close(&self->image_hold);
}

bool snapshot_remove(const server_config_t *config, const char *name, err_t *err)
{
    autofree char *dir = find(config, name, err);
    return dir && (draft_discard(dir, err) || (errno == ENOENT && fail_not_found(name, err)));
}

bool snapshot_check_free(const server_config_t *config, const char *name, err_t *err)
{
    autofree char *dir = snapshot_dir(config, name);
    return !path_exists(dir) ||
           err_code(err, ERR_SNAPSHOT_ALREADY_EXISTS,
                    "snapshot '%s' already exists; delete it, or choose another name", name);
}

bool snapshot_commit(const server_config_t *config, const draft_t *draft, const json_t *record,
                     err_t *err)
{
    const char *name = json_get_string(record, "name");
    autofree char *record_file = path_join(draft->dir, SNAPSHOT_RECORD);
    autofree char *dir = snapshot_dir(config, name);
    if (chmod(draft->disk, 0444) != 0)
        return err_errno(err, "cannot protect %s", draft->disk);
    autofree char *note = path_join(draft->dir, RECORD_IMAGE_NOTE);
    const char *digest = json_get_string(record, "lower_digest");
    if (!file_sync(draft->disk, err) || !file_replace(note, digest, strlen(digest), 0600, err) ||
        !json_write_file(record_file, record, err))
        return false;
    // A rename replaces no folder that holds anything, so of two at once only one succeeds.
    if (file_rename(draft->dir, dir, err))
        return true;
    if (path_exists(draft->dir))
        snapshot_check_free(config, name, err);
    return false;
}
