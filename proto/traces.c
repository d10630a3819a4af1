// The journal is {"version":1,"changes":[{"path","target"} or {"path","key","value"}, ...]}.
#include "proto/traces.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/json.h"

#define FILE_MAX (4 * MIB)

enum {
    JOURNAL_VERSION = 1
};

// Keeps the file's owner and mode. A boot cannot wait for a flush; ext4 orders the data before the
// rename.
static bool rewrite(const char *path, const json_t *value, err_t *err)
{
    struct stat old = {.st_mode = 0644, .st_uid = geteuid(), .st_gid = getegid()};
    if (lstat(path, &old) == 0 && !S_ISREG(old.st_mode))
        return err_set(err, "%s is not a regular file", path);
    autofree char *draft = xasprintf("%s.shed-new", path);
    autofree char *text = json_dumps(value, JSON_INDENT(2));
    unlink(draft);
    autoclose int fd = open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    return (fd >= 0 && fd_write_all(fd, text, strlen(text)) && fd_write_all(fd, "\n", 1) &&
            fchown(fd, old.st_uid, old.st_gid) == 0 && fchmod(fd, old.st_mode & 0777) == 0 &&
            rename(draft, path) == 0) ||
           err_errno(err, "cannot write %s", path);
}

// Opening a FIFO would stall the boot.
static json_t *read_object(const char *path, err_t *err)
{
    struct stat status;
    if (lstat(path, &status) != 0 || S_ISREG(status.st_mode))
        return json_read_file(path, FILE_MAX, err);
    err_set(err, "%s is not a regular file", path);
    return NULL;
}

// Takes ownership of `change`.
static bool note(const char *journal, json_t *change, err_t *err)
{
    autojson json_t *root = read_object(journal, err);
    if (!json_is_array(json_object_get(root, "changes"))) {
        json_decref(root);
        root = json_pack("{s:i,s:[]}", "version", JOURNAL_VERSION, "changes");
    }
    json_array_append_new(json_object_get(root, "changes"), change);
    return rewrite(journal, root, err);
}

// Unlike dir_make(), for every user to read.
static void make_parents(const char *path)
{
    autofree char *parent = path_parent(path);
    if (mkdir(parent, 0755) != 0 && errno == ENOENT) {
        make_parents(parent);
        mkdir(parent, 0755);
    }
}

bool trace_link(const char *journal, const char *path, const char *target, err_t *err)
{
    if (path_exists(path))
        return true;
    make_parents(path);
    return note(journal, json_pack("{s:s,s:s}", "path", path, "target", target), err) &&
           (symlink(target, path) == 0 || err_errno(err, "cannot make %s", path));
}

bool trace_setting(const char *journal, const char *path, const char *key, const char *value,
                   err_t *err)
{
    autojson json_t *settings = read_object(path, err);
    if (!settings || json_object_get(settings, key))
        return settings != NULL;
    json_put_string(settings, key, value);
    return note(journal, json_pack("{s:s,s:s,s:s}", "path", path, "key", key, "value", value),
                err) &&
           rewrite(path, settings, err);
}

static bool undo_link(const char *path, const char *target, err_t *err)
{
    char found[PATH_MAX] = {0};
    return readlink(path, found, sizeof found - 1) < 0 || !str_equal(found, target) ||
           unlink(path) == 0 || err_errno(err, "cannot remove %s", path);
}

static bool undo_setting(const char *path, const char *key, const char *value, err_t *err)
{
    autojson json_t *settings = read_object(path, &(err_t){0});
    if (!key || !value || !str_equal(json_get_string(settings, key), value))
        return true;
    json_object_del(settings, key);
    return rewrite(path, settings, err);
}

static bool undo(const json_t *change, err_t *err)
{
    const char *path = json_get_string(change, "path"), *target = json_get_string(change, "target");
    if (!path)
        return true;
    return target ? undo_link(path, target, err)
                  : undo_setting(path, json_get_string(change, "key"),
                                 json_get_string(change, "value"), err);
}

bool traces_undo(const char *journal, err_t *err)
{
    if (!path_exists(journal))
        return true;
    // jansson would read /dev/urandom, which stalls while a fresh kernel gathers entropy.
    json_object_seed(1);
    autojson json_t *root = read_object(journal, err);
    const json_t *changes = json_object_get(root, "changes");
    bool whole = true;
    for (size_t i = 0; i < json_array_size(changes); i++)
        whole &= undo(json_array_get(changes, i), err);
    return whole && (unlink(journal) == 0 || err_errno(err, "cannot remove %s", journal));
}
