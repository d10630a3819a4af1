#include "actors/vmm/sources.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/sha256.h"

// In the state directory: a file for each directory, named by the hash of its path.
#define LEDGER "mounted"

enum {
    LINKS_MAX = 40
};

static char *ledger_entry(const server_config_t *config, const char *real)
{
    return xasprintf("%s/" LEDGER "/%s", config->state_dir, sha256_bytes(real, strlen(real)).hex);
}

bool source_remember(const server_config_t *config, const char *real, err_t *err)
{
    autofree char *entry = ledger_entry(config, real), *folder = path_parent(entry);
    return path_exists(entry) ||
           (dir_make(folder, err) && file_replace(entry, real, strlen(real), 0600, err));
}

static bool guests_could_write(const server_config_t *config, const char *real)
{
    autofree char *entry = ledger_entry(config, real), *parent = path_parent(real);
    return path_exists(entry) || (!str_equal(real, "/") && guests_could_write(config, parent));
}

// A path being resolved: the part that is known to hold no symlink, and what is left.
typedef struct {
    const server_config_t *config; // NULL to follow no link at all
    char *real, *rest;
    int links;
} walk_t;

static bool follow(walk_t *walk, const char *link, err_t *err)
{
    if (!walk->config)
        return err_set(err, "%s has been replaced by a symlink; put the directory back", link);
    if (guests_could_write(walk->config, walk->real))
        return err_set(err,
                       "the symlink %s lies in a directory that a shed has had mounted, so a guest "
                       "may have made it; if you trust it, give the path that it leads to",
                       link);
    char target[PATH_MAX] = {0};
    errno = ELOOP;
    if (++walk->links > LINKS_MAX || readlink(link, target, sizeof target - 1) < 0)
        return err_errno(err, "cannot follow %s", link);
    autofree char *rest = xasprintf("%s/%s", target, walk->rest);
    str_set(&walk->rest, rest);
    if (target[0] == '/')
        str_set(&walk->real, "/");
    return true;
}

static bool step(walk_t *walk, err_t *err)
{
    size_t length = strcspn(walk->rest, "/");
    autofree char *name = xstrndup(walk->rest, length);
    autofree char *rest = xstrdup(walk->rest + length + (walk->rest[length] == '/'));
    str_set(&walk->rest, rest);
    if (!*name || str_equal(name, "."))
        return true;
    autofree char *joined = xasprintf("%s/%s", walk->real, name);
    autofree char *next = str_equal(name, "..") ? path_parent(walk->real) : mount_path_tidy(joined);
    struct stat status;
    if (lstat(next, &status) != 0)
        return errno == ENOENT ? err_set(err, "%s does not exist on the server", next)
                               : err_errno(err, "cannot look at %s", next);
    if (S_ISLNK(status.st_mode))
        return follow(walk, next, err);
    str_set(&walk->real, next);
    return S_ISDIR(status.st_mode) || err_set(err, "%s is not a directory", next);
}

char *source_resolve(const server_config_t *config, const char *path, err_t *err)
{
    walk_t walk = {config, xstrdup("/"), xstrdup(path), 0};
    bool found = true;
    while (found && *walk.rest)
        found = step(&walk, err);
    if (found && access(walk.real, R_OK | X_OK) != 0)
        found = err_errno(err, "the server's user cannot read %s", walk.real);
    const char *fault = found ? mount_path_fault(walk.real) : NULL;
    if (fault)
        found = err_set(err, "the path that it leads to %s", fault);
    free(walk.rest);
    if (!found)
        free_at(&walk.real);
    return walk.real;
}

bool source_check_pinned(const char *pinned, err_t *err)
{
    autofree char *real = source_resolve(NULL, pinned, err);
    return real;
}

bool source_check_roots(const server_config_t *config, const char *real, err_t *err)
{
    if (!config->confines_mounts)
        return true;
    for (size_t i = 0; i < config->mount_roots.count; i++) {
        autofree char *root = source_resolve(config, config->mount_roots.items[i], err);
        if (root && mount_path_within(real, root))
            return true;
    }
    autofree char *roots = strv_join(&config->mount_roots, ", ");
    return err_set(err, "%s is outside the server's mount_roots (%s)", real,
                   *roots ? roots : "none");
}

// Whoever can change any folder on the way to `folder` can replace all of it.
static bool overlaps(const char *folder, const char *real)
{
    autofree char *way = mount_path_tidy(folder);
    for (bool last = true; last || !str_equal(way, "/"); last = false) {
        autofree char *found = realpath(way, NULL), *parent = path_parent(way);
        if (found && (mount_path_within(found, real) || (last && mount_path_within(real, found))))
            return true;
        str_set(&way, parent);
    }
    return false;
}

bool source_check_writable(const server_config_t *config, const char *real, err_t *err)
{
    // The key may lie in ~/.shed, where people also keep what they mount.
    autofree char *key = path_join(config->key_dir, "host_key");
    const char *const folders[] = {config->state_dir,  config->images_dir,    config->instances_dir,
                                   config->uppers_dir, config->snapshots_dir, key};
    for (size_t i = 0; i < ARRAY_LEN(folders); i++)
        if (overlaps(folders[i], real))
            return err_set(err,
                           "%s overlaps the server's state directory, %s, where a guest could "
                           "take the server's key and change every shed; mount a narrower "
                           "directory, or move state_dir",
                           real, folders[i]);
    // The store's base image is a hard link to the cache's.
    return !overlaps(config->cache_dir, real) ||
           err_set(err,
                   "%s overlaps the image cache, %s, where a guest could change what every shed "
                   "boots from; mount a narrower directory, or set the server's SHED_CACHE_DIR to "
                   "another place",
                   real, config->cache_dir);
}
