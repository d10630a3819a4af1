#include "actors/vmm/shares.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/vmm/foreign.h"
#include "actors/vmm/processes.h"
#include "actors/vmm/sources.h"
#include "base/file.h"
#include "base/sha256.h"

// In the shed's folder, the list of this run's shares: under one name from before the launch, and
// under the other once they are mounted.
#define PENDING_FILE "mounting.json"
#define MOUNTED_FILE "mounted.json"
#define LIST_BYTES_MAX MIB

enum {
    LIST_VERSION = 1,
    TAG_MAX = 36, // virtio's
    TAG_NAME_MAX = 22,
};

static bool check_project(const server_config_t *config, const char *real, bool readonly,
                          err_t *err)
{
    return source_check_roots(config, real, err) &&
           (readonly || source_check_writable(config, real, err));
}

bool shares_pin(lifecycle_t *shed, err_t *err)
{
    const server_config_t *config = actor_config(shed->worker);
    for (size_t i = 0; i < shed->record.project_mounts.count; i++) {
        host_mount_t *mount = &shed->record.project_mounts.items[i];
        mount->pinned = source_resolve(config, mount->source, err);
        if (!mount->pinned || !check_project(config, mount->pinned, mount->readonly, err)) {
            err->code = ERR_INVALID_LOCAL_DIR;
            return err_wrap(err, "cannot mount '%s'", mount->source);
        }
    }
    return true;
}

// The Go shed's, but for a server mount's name that is too long for a tag.
static char *make_tag(const host_mount_t *mount)
{
    if (mount->name && strlen("cred-") + strlen(mount->name) <= TAG_MAX)
        return xasprintf("cred-%s", mount->name);
    const char *name = mount->name ? mount->name : strrchr(mount->target, '/') + 1;
    autofree char *plain = xasprintf("%.*s", TAG_NAME_MAX, name);
    for (char *at = plain; *at; at++)
        if (!isascii(*at) || (!isalnum(*at) && *at != '-'))
            *at = '_';
    return xasprintf("%s-%s-%.8s", mount->name ? "cred" : "proj", plain,
                     sha256_bytes(name, strlen(name)).hex);
}

static char *find_source(const server_config_t *config, const host_mount_t *mount, err_t *err)
{
    char *real = NULL;
    if (!mount->pinned)
        real = source_resolve(config, mount->source, err);
    else if (source_check_pinned(mount->pinned, err))
        real = xstrdup(mount->pinned);
    if (real && !(mount->name ? mount->readonly || source_check_writable(config, real, err)
                              : check_project(config, real, mount->readonly, err)))
        free_at(&real);
    return real;
}

static bool check_room(const lifecycle_t *shed, const host_mount_t *mount, err_t *err)
{
    const share_list_t *shares = &shed->shares;
    for (size_t i = 0; i < shares->count; i++)
        if (str_equal(shares->items[i].mount->target, mount->target))
            return err_set(err, "%s is mounted at %s already", shares->items[i].source,
                           mount->target);
    if (!shed->driver->share_type)
        return err_set(err, "the %s backend cannot mount directories", shed->driver->name);
    if (mount->readonly && shed->driver->shares_only_writable)
        return err_set(err,
                       "the %s backend cannot keep a guest from writing to it; share a copy, "
                       "without 'readonly'",
                       shed->driver->name);
    return !shed->driver->check_share || shed->driver->check_share(shares->count, err);
}

static void warn_if_foreign(const lifecycle_t *shed, const char *real)
{
    struct stat status;
    if (geteuid() != 0 && stat(real, &status) == 0 && status.st_uid != geteuid())
        worker_warn(shed->worker,
                    "%s belongs to another user than the server's, so in the shed it belongs to "
                    "nobody; only a server that runs as root can act as its owner",
                    real);
}

static bool add_share(lifecycle_t *shed, const host_mount_t *mount, err_t *err)
{
    const server_config_t *config = actor_config(shed->worker);
    autofree char *real = find_source(config, mount, err);
    if (!real || !check_room(shed, mount, err) ||
        (!mount->readonly && !source_remember(config, real, err)))
        return false;
    warn_if_foreign(shed, real);
    share_list_t *shares = &shed->shares;
    shares->items = xrealloc(shares->items, shares->count + 1, sizeof *shares->items);
    shares->items[shares->count++] =
        (share_t){.mount = mount, .tag = make_tag(mount), .source = xstrdup(real)};
    return true;
}

// Tells whether the shed can go on without a mount that has failed with `err`.
static bool do_without(lifecycle_t *shed, const host_mount_t *mount, err_t *err)
{
    if (!mount->name || worker_cancelled(shed->worker))
        return err_wrap(err, "cannot mount '%s'", mount->source);
    worker_warn(shed->worker, "the server's mount '%s' is left out: %s", mount->name, err->text);
    return true;
}

static bool add_shares(lifecycle_t *shed, const mount_list_t *mounts, err_t *err)
{
    for (size_t i = 0; i < mounts->count; i++) {
        if (!add_share(shed, &mounts->items[i], err) && !do_without(shed, &mounts->items[i], err)) {
            err->code = ERR_INVALID_LOCAL_DIR;
            return false;
        }
    }
    return true;
}

// A target comes after any that it lies in.
static int compare_targets(const void *left, const void *right)
{
    return strcmp(((const share_t *)left)->mount->target, ((const share_t *)right)->mount->target);
}

static bool write_list(const share_list_t *shares, const char *path, err_t *err)
{
    json_t *list = json_array();
    for (const share_t *share = shares->items; share < shares->items + shares->count; share++)
        json_array_append_new(list,
                              json_pack("{s:s, s:s, s:b}", "tag", share->tag, "target",
                                        share->mount->target, "readonly", share->mount->readonly));
    autojson json_t *json = json_pack("{s:i, s:o}", "version", LIST_VERSION, "shares", list);
    return json_write_file(path, json, err);
}

// The base image's kernel has no 9P. An image that brings its own init has a kernel to suit it.
static bool find_kernel(lifecycle_t *shed, msg_t **kernel, err_t *err)
{
    if (shed->shares.count == 0 || !str_equal(shed->driver->share_type, SHARE_9P) ||
        foreign_runs(shed))
        return true;
    *kernel = worker_call(shed->worker, ACTOR_STORE, MSG(image_ensure, .kernel_9p = true),
                          TIMEOUT_SLOW_MS, err);
    if (*kernel)
        return true;
    for (size_t i = 0; i < shed->shares.count; i++)
        if (!do_without(shed, shed->shares.items[i].mount, err))
            return false;
    shares_free(&shed->shares);
    return true;
}

bool shares_gather(lifecycle_t *shed, msg_t **kernel, err_t *err)
{
    autofree char *pending = path_join(shed->instance.dir, PENDING_FILE);
    autofree char *mounted = path_join(shed->instance.dir, MOUNTED_FILE);
    unlink(pending);
    unlink(mounted);
    shares_free(&shed->shares);
    if (!add_shares(shed, &shed->record.project_mounts, err) ||
        !add_shares(shed, &actor_config(shed->worker)->mounts, err) ||
        !find_kernel(shed, kernel, err))
        return false;
    if (shed->shares.count == 0)
        return true;
    qsort(shed->shares.items, shed->shares.count, sizeof(share_t), compare_targets);
    return write_list(&shed->shares, pending, err);
}

static bool mount_share(lifecycle_t *shed, const share_t *share, err_t *err)
{
    const host_mount_t *mount = share->mount;
    // Making a mount point inside another share would change a directory of the host's.
    bool nested = false;
    for (const share_t *outer = shed->shares.items; outer < share; outer++)
        nested = nested || mount_path_within(mount->target, outer->mount->target);
    worker_say(shed->worker, "Mounting %s%s...", mount->target,
               mount->readonly ? " (read-only)" : "");
    autojson json_t *arguments =
        json_pack("{s:s, s:s, s:s*, s:s, s:b, s:b}", "type", shed->driver->share_type, "tag",
                  share->tag, "address", share->address, "target", mount->target, "readonly",
                  mount->readonly, "make_target", !nested);
    return lifecycle_control(shed, "mount", arguments, shed->config->start_timeout_ms, err);
}

bool shares_mount(lifecycle_t *shed, err_t *err)
{
    const share_list_t *shares = &shed->shares;
    for (const share_t *share = shares->items; share < shares->items + shares->count; share++)
        if (!mount_share(shed, share, err) && !do_without(shed, share->mount, err))
            return false;
    autofree char *pending = path_join(shed->instance.dir, PENDING_FILE);
    autofree char *mounted = path_join(shed->instance.dir, MOUNTED_FILE);
    return shares->count == 0 || rename(pending, mounted) == 0 ||
           err_errno(err, "cannot rename %s", pending);
}

void shares_free(share_list_t *shares)
{
    for (size_t i = 0; i < shares->count; i++) {
        free(shares->items[i].tag);
        free(shares->items[i].source);
        free(shares->items[i].address);
    }
    free(shares->items);
    *shares = (share_list_t){0};
}

bool shares_unmounted(const lifecycle_t *shed)
{
    autofree char *pending = path_join(shed->instance.dir, PENDING_FILE);
    return path_exists(pending);
}

bool shares_served(const lifecycle_t *shed)
{
    autofree char *mounted = path_join(shed->instance.dir, MOUNTED_FILE);
    return !str_equal(shed->driver->share_type, SHARE_BIND) && path_exists(mounted);
}

bool shares_flush(lifecycle_t *shed, int64_t timeout_ms)
{
    err_t err;
    autofree char *mounted = path_join(shed->instance.dir, MOUNTED_FILE);
    autojson json_t *json = json_read_file(mounted, LIST_BYTES_MAX, &err);
    const json_t *list = json_object_get(json, "shares");
    autojson json_t *paths = json_array();
    bool sound = true;
    for (size_t i = 0; i < json_array_size(list); i++) {
        const json_t *share = json_array_get(list, i);
        if (processes_lost(&shed->instance, json_get_string(share, "tag"))) {
            worker_warn(shed->worker, "the file server of %s has ended; see the shed's console log",
                        json_get_string(share, "target"));
            sound = false;
        } else if (!json_is_true(json_object_get(share, "readonly"))) {
            json_array_append(paths, json_object_get(share, "target"));
        }
    }
    autojson json_t *arguments = json_pack("{s:O}", "paths", paths);
    if (json_array_size(paths) == 0 || lifecycle_control(shed, "sync", arguments, timeout_ms, &err))
        return sound;
    worker_warn(shed->worker, "cannot flush the mounted directories: %s", err.text);
    return false;
}
