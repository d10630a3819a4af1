#include "actors/vmm/instance.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/os.h"
#include "base/proc.h"
#include "proto/errors.h"
#include "proto/names.h"

#define CREATING ".creating"
#define DELETING ".deleting"
#define BACKEND "backend"
#define RECORD_BYTES_MAX MIB
#define MKFS_TIMEOUT_MS (5 * MINUTE_MS)

static instance_t instance_in(const char *instances, const char *uppers, const char *name)
{
    instance_t instance = {
        .name = xstrdup(name),
        .dir = path_join(instances, name),
        .upper_dir = path_join(uppers, name),
    };
    instance.record_file = path_join(instance.dir, "metadata.json");
    instance.console_log = path_join(instance.dir, "console.log");
    instance.earlier_log = path_join(instance.dir, "console.log.1");
    instance.upper = path_join(instance.upper_dir, "upper.ext4");
    return instance;
}

instance_t instance_of(const server_config_t *config, const char *name)
{
    return instance_in(config->instances_dir, config->uppers_dir, name);
}

instance_t instance_beside(const instance_t *instance, const char *name)
{
    autofree char *instances = path_parent(instance->dir);
    autofree char *uppers = path_parent(instance->upper_dir);
    return instance_in(instances, uppers, name);
}

void instance_free(instance_t *instance)
{
    free(instance->name);
    free(instance->dir);
    free(instance->record_file);
    free(instance->console_log);
    free(instance->earlier_log);
    free(instance->upper_dir);
    free(instance->upper);
    *instance = (instance_t){0};
}

bool instance_list(const server_config_t *config, strv_t *names, err_t *err)
{
    const char *instances = config->instances_dir;
    autostrv strv_t entries = {0};
    if (!dir_list(instances, &entries, err))
        return false;
    for (size_t i = 0; i < entries.count; i++) {
        const char *entry = entries.items[i];
        autofree char *path = path_join(instances, entry);
        err_t problem;
        if (!name_check_shed(entry, &problem))
            log_warn("ignoring %s, which is not named like a shed", path);
        else if (rmdir(path) != 0) // an empty one had no mark yet, or had none any more
            strv_add(names, entry);
    }
    return true;
}

// Our own sheds on these two backends always have an id.
static bool made_by_go_shed(const char *id, const char *backend)
{
    return !id && (str_equal(backend, "firecracker") || str_equal(backend, "vz"));
}

// The Go shed lets a stale mark lie beside a shed that has been in use ever since. That shed's
// record may be damaged, or of a version that we refuse, which is no reason to clear its disk away.
static bool is_whole_go_shed(const instance_t *instance)
{
    autojson json_t *json = json_read_file(instance->record_file, RECORD_BYTES_MAX, &(err_t){0});
    if (json)
        return made_by_go_shed(json_get_string(json, "id"), json_get_string(json, "backend"));
    // Our own creates note the backend before they write a record.
    autofree char *note = path_join(instance->dir, BACKEND);
    return path_exists(instance->record_file) && !path_exists(note);
}

bool instance_is_rubbish(const instance_t *instance)
{
    autofree char *creating = path_join(instance->dir, CREATING);
    autofree char *deleting = path_join(instance->dir, DELETING);
    return (path_exists(creating) && !is_whole_go_shed(instance)) || path_exists(deleting);
}

bool instance_load(const instance_t *instance, record_t *record, err_t *err)
{
    autojson json_t *json = json_read_file(instance->record_file, RECORD_BYTES_MAX, err);
    if (!json)
        return false;
    if (!record_from_json(json, record, err))
        return err_wrap(err, "%s", instance->record_file);
    if (!str_equal(record->name, instance->name))
        return err_set(err, "%s: it describes the shed '%s'", instance->record_file, record->name);
    if (!record->cpus || !record->memory_mb || !record->lower_digest)
        return err_set(err, "%s: it lacks cpus, memory_mb or lower_digest", instance->record_file);
    // The state directory may have been moved since.
    str_set(&record->upper_path, instance->upper);
    return true;
}

bool instance_check_released(const record_t *record, err_t *err)
{
    if (!made_by_go_shed(record->id, record->backend) || record->pid <= 1 ||
        record->pid > INT32_MAX)
        return true;
    // After a reboot the pid may be anyone's.
    autofree char *name = os_process_name((pid_t)record->pid);
    return !name || (!strstr(name, "firecracker") && !strstr(name, "vfkit")) ||
           err_set(err,
                   "the Go shed left it running as process %d; stop it with that server, or shut "
                   "it down from inside, and then restart this one",
                   (int)record->pid);
}

bool instance_save(const instance_t *instance, const record_t *record, err_t *err)
{
    autojson json_t *json = record_to_json(record);
    return json_write_file(instance->record_file, json, err);
}

void instance_tidy(const instance_t *instance)
{
    autostrv strv_t entries = {0};
    dir_list(instance->dir, &entries, &(err_t){0});
    for (size_t i = 0; i < entries.count; i++) {
        autofree char *path = path_join(instance->dir, entries.items[i]);
        if (str_ends(path, ".tmp"))
            unlink(path);
    }
}

int64_t instance_used_at(const instance_t *instance)
{
    struct stat status;
    return stat(instance->record_file, &status) != 0
               ? -1
               : status.st_mtim.tv_sec * INT64_C(1000000) + status.st_mtim.tv_nsec / 1000;
}

void instance_touch(const instance_t *instance)
{
    if (utimensat(AT_FDCWD, instance->record_file, NULL, 0) != 0 && errno != ENOENT)
        log_warn("cannot touch %s: %s", instance->record_file, strerror(errno));
}

// Not by rename: a draft left by a crash would make the folder neither empty nor marked.
static bool write_note(const instance_t *instance, const char *name, const char *text, err_t *err)
{
    autofree char *path = path_join(instance->dir, name);
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    return (fd >= 0 && fd_write_all(fd, text, strlen(text))) ||
           err_errno(err, "cannot write %s", path);
}

static bool set_mark(const instance_t *instance, const char *mark, const char *text, err_t *err)
{
    return write_note(instance, mark, text, err) && file_sync(instance->dir, err);
}

bool instance_begin(const instance_t *instance, const record_t *record, err_t *err)
{
    const char *const places[] = {instance->dir, instance->upper_dir};
    for (size_t i = 0; i < ARRAY_LEN(places); i++)
        if (rmdir(places[i]) != 0 && errno != ENOENT)
            return err_code(err, ERR_SHED_ALREADY_EXISTS,
                            "%s is in the way and may hold an earlier shed's work; move it "
                            "elsewhere, or choose another name",
                            places[i]);
    // The notes need no flush. A host that loses the backend has lost all that the machine held
    // too, and without the image a prune is only more careful.
    if (dir_make(instance->dir, err) && set_mark(instance, CREATING, record->lower_digest, err) &&
        write_note(instance, BACKEND, record->backend, err) &&
        write_note(instance, RECORD_IMAGE_NOTE, record->lower_digest, err))
        return true;
    tree_remove(instance->dir, &(err_t){0});
    return false;
}

char *instance_backend(const instance_t *instance)
{
    autofree char *path = path_join(instance->dir, BACKEND);
    autobuf buf_t name = {0};
    return file_read(path, KIB, &name, &(err_t){0}) && buf_len(&name) ? buf_take(&name) : NULL;
}

bool instance_make_upper(const instance_t *instance, int64_t bytes, err_t *err)
{
    if (!dir_make(instance->upper_dir, err))
        return false;
    // Hypervisors want whole sectors.
    bytes -= bytes % (int64_t)(4 * KIB);
    autoclose int fd = open(instance->upper, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0 || ftruncate(fd, bytes) != 0)
        return err_errno(err, "cannot make %s", instance->upper);
    // Twice the usual inodes, for trees of small files. The file is all zeros, so the journal need
    // not be written out. The resize inode is nine tenths of what is left to write, and a disk can
    // grow without it.
    const proc_spec_t mkfs = {
        .argv = STRINGS("mkfs.ext4", "-q", "-F", "-m", "0", "-i", "8192", "-O", "^resize_inode",
                        "-E", "lazy_journal_init=1,root_owner=0:0", instance->upper)};
    return proc_run(&mkfs, &(proc_watch_t){.timeout_ms = MKFS_TIMEOUT_MS}, err) ||
           err_wrap(err, "cannot format the disk (mkfs.ext4 is in the package e2fsprogs)");
}

bool instance_take_upper(const instance_t *instance, const char *file, err_t *err)
{
    return dir_make(instance->upper_dir, err) && file_rename(file, instance->upper, err);
}

bool instance_commit(const instance_t *instance, err_t *err)
{
    autofree char *mark = path_join(instance->dir, CREATING);
    if (!file_sync(instance->upper_dir, err))
        return false;
    if (unlink(mark) != 0)
        return err_errno(err, "cannot remove %s", mark);
    return file_sync(instance->dir, err);
}

bool instance_condemn(const instance_t *instance, err_t *err)
{
    if (instance_is_rubbish(instance) || !path_exists(instance->dir))
        return true;
    // A rename needs no free space, and a full disk is when people delete.
    autofree char *mark = path_join(instance->dir, DELETING);
    bool flushed = path_exists(instance->record_file)
                       ? file_rename(instance->record_file, mark, err)
                       : set_mark(instance, DELETING, "", err);
    // Once the mark is there, going on is the only way to a clear state.
    return flushed || path_exists(mark);
}

bool instance_remove(const instance_t *instance, err_t *err)
{
    autofree char *uppers = path_parent(instance->upper_dir);
    autostrv strv_t entries = {0};
    if (!tree_remove(instance->upper_dir, err) || !dir_list(instance->dir, &entries, err))
        return false;
    if (path_exists(uppers) && !file_sync(uppers, err))
        log_warn("%s", err->text);
    // The marks go last.
    for (size_t i = 0; i < entries.count; i++) {
        const char *entry = entries.items[i];
        autofree char *path = path_join(instance->dir, entry);
        if (!str_equal(entry, CREATING) && !str_equal(entry, DELETING) && !tree_remove(path, err))
            return false;
    }
    return tree_remove(instance->dir, err);
}
