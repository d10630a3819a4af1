#include "actors/vmm/container/supervisor/binds.h"

#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/spaces.h"
#include "actors/vmm/helpers/share/owner.h"
#include "base/file.h"

// A user namespace that says how a mount is to show the owner.
static int make_mapping(const owner_t *owner, uid_t first_id, err_t *err)
{
    pid_t holder = spaces_fork(CLONE_NEWUSER);
    if (holder == 0)
        for (;;)
            pause();
    if (holder < 0) {
        err_errno(err, "cannot make a user namespace (see user.max_user_namespaces)");
        return -1;
    }
    const owner_t guest = {first_id + GUEST_USER_ID, first_id + GUEST_USER_ID};
    autofree char *path = xasprintf("/proc/%d/ns/user", (int)holder);
    int fd = -1;
    if (owner_map(holder, owner, &guest, err) && (fd = open(path, O_RDONLY | O_CLOEXEC)) < 0)
        err_errno(err, "cannot open %s", path);
    kill(holder, SIGKILL);
    waitpid(holder, NULL, 0);
    return fd;
}

static bool is_privileged_file(const FTSENT *entry)
{
    const mode_t mode = entry->fts_statp->st_mode;
    return (mode & S_ISUID) || (mode & (S_ISGID | S_IXGRP)) == (S_ISGID | S_IXGRP) ||
           lgetxattr(entry->fts_accpath, "security.capability", NULL, 0) > 0;
}

// A write takes a file's privileges away, but one through a memory mapping does not.
static bool check_no_privileged_file(int tree, const char *path, err_t *err)
{
    autofree char *top = xasprintf("/proc/self/fd/%d/.", tree);
    FTS *walk = fts_open((char *[]){top, NULL}, FTS_PHYSICAL, NULL);
    if (!walk)
        return err_errno(err, "cannot look through %s", path);
    bool clean = true;
    for (const FTSENT *entry; clean && (errno = 0, entry = fts_read(walk));)
        if (entry->fts_info == FTS_F && is_privileged_file(entry))
            clean = err_set(err,
                            "%s%s is setuid, setgid or has capabilities, and a container could "
                            "rewrite it; remove that, or use the qemu backend",
                            path, entry->fts_path + strlen(top));
    if (clean && errno != 0)
        clean = err_errno(err, "cannot look through %s", path);
    fts_close(walk);
    return clean;
}

static bool make_one(const char *path, bool readonly, uid_t first_id, binds_t *binds, err_t *err)
{
    owner_t owner;
    autoclose int source = owner_open(path, &owner, err);
    autoclose int mapping = source < 0 ? -1 : make_mapping(&owner, first_id, err);
    if (mapping < 0)
        return false;
    autoclose int tree = open_tree(source, "", OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_EMPTY_PATH);
    struct stat status;
    if (tree < 0 || fstat(tree, &status) != 0)
        return err_errno(err, "cannot bind %s", path);
    bool guarded = !readonly && owner_is_privileged(&owner);
    if (guarded && !check_no_privileged_file(tree, path, err))
        return false;
    struct mount_attr limits = {.attr_set = MOUNT_ATTR_IDMAP | MOUNT_ATTR_NOSUID |
                                            MOUNT_ATTR_NODEV | (readonly ? MOUNT_ATTR_RDONLY : 0),
                                .propagation = MS_PRIVATE,
                                .userns_fd = (uint64_t)mapping};
    if (mount_setattr(tree, "", AT_EMPTY_PATH, &limits, sizeof limits) != 0)
        return err_errno(err, "the filesystem of %s has no idmapped mounts; use the qemu backend",
                         path);
    binds->need_guard = binds->need_guard || guarded;
    binds->items[binds->count].tree = fd_take(&tree);
    binds->items[binds->count].device = status.st_dev;
    return true;
}

binds_t binds_make(const plan_t *plan, uid_t first_id)
{
    binds_t binds = {.items = xcalloc(plan->shares.count + 1, sizeof(bind_t))};
    for (; binds.count < plan->shares.count; binds.count++) {
        bind_t *bind = &binds.items[binds.count];
        *bind = (bind_t){.tag = xstrdup(plan->shares.items[binds.count]), .tree = -1};
        char *path = bind->tag;
        strsep(&path, ":");
        const char *access = strsep(&path, ":");
        err_t err = {.text = "--share must be TAG:ro:DIR or TAG:rw:DIR"};
        if (!path || !make_one(path, !str_equal(access, "rw"), first_id, &binds, &err))
            bind->problem = xstrdup(err.text);
    }
    return binds;
}

bool binds_stage(binds_t *binds, err_t *err)
{
    if (binds->count && mkdir(STAGE_ROOT STAGED_SHARES, 0755) != 0)
        return err_errno(err, "cannot make " STAGE_ROOT STAGED_SHARES);
    for (bind_t *bind = binds->items; bind < binds->items + binds->count; bind++) {
        autofree char *place = path_join(STAGE_ROOT STAGED_SHARES, bind->tag);
        if (bind->problem) {
            if (!file_replace(place, bind->problem, strlen(bind->problem), 0644, err))
                return false;
        } else if (mkdir(place, 0755) != 0 ||
                   move_mount(bind->tree, "", AT_FDCWD, place, MOVE_MOUNT_F_EMPTY_PATH) != 0) {
            return err_errno(err, "cannot mount %s", place);
        }
        fd_close(&bind->tree);
    }
    return true;
}
