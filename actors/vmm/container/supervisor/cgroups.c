#include "actors/vmm/container/supervisor/cgroups.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/os.h"

#define TOP "/sys/fs/cgroup"
#define NOTE "cgroups"
#define LIST_MAX (64 * KIB)
// For the groups that a guest makes.
#define DEPTH_MAX "32"
#define DESCENDANTS_MAX "4096"

enum {
    EMPTY_WAIT_MS = 30000,
    EMPTY_POLL_US = 2000,
};

void cgroups_free(cgroups_t *cgroups)
{
    free(cgroups->path);
    free(cgroups->guests);
    strv_free(&cgroups->folders);
}

static bool is_filesystem(const char *path, long type)
{
    struct statfs status;
    return statfs(path, &status) == 0 && status.f_type == type;
}

// On v2 a group with processes cannot have limited children, so the container's goes beside ours.
static void plan_v2(cgroups_t *self, const char *ours, const char *leaf)
{
    autofree char *parent = path_parent(ours);
    free(self->path);
    self->path = xasprintf("%s/%s", str_equal(parent, "/") ? "" : parent, leaf);
    strv_addf(&self->folders, TOP "%s", self->path);
    str_set(&self->guests, self->folders.items[self->folders.count - 1]);
    self->guests_v2 = self->limits_swap = true;
}

// Otherwise it goes below ours in each hierarchy, and so stays within the server's own limits.
static void plan_hierarchy(cgroups_t *self, const char *controllers, const char *ours,
                           const char *leaf)
{
    bool v2 = str_empty(controllers);
    const char *name = v2 ? "unified" : controllers;
    name += str_starts(name, "name=") ? strlen("name=") : 0;
    autofree char *parent = xasprintf(TOP "/%s%s", name, ours);
    if (!is_filesystem(parent, v2 ? CGROUP2_SUPER_MAGIC : CGROUP_SUPER_MAGIC))
        return;
    autofree char *folder = path_join(parent, leaf);
    strv_add(&self->folders, folder);
    if (v2 || (str_equal(name, "systemd") && !self->guests)) {
        str_set(&self->guests, folder);
        self->guests_v2 = v2;
    }
    autofree char *swap = path_join(parent, "memory.memsw.limit_in_bytes");
    self->limits_swap |= path_exists(swap);
}

// The note needs no fsync: a host that loses it has lost the groups too.
static bool write_text(const char *dir, const char *name, const char *text, int flags, err_t *err)
{
    autofree char *path = path_join(dir, name);
    autoclose int fd = open(path, O_WRONLY | O_CLOEXEC | flags, 0600);
    return (fd >= 0 && fd_write_all(fd, text, strlen(text))) ||
           err_errno(err, "cannot write %s", path);
}

bool cgroups_plan(const char *dir, const char *name, cgroups_t *cgroups, err_t *err)
{
    autobuf buf_t list = {0};
    if (!file_read("/proc/self/cgroup", LIST_MAX, &list, err))
        return false;
    // Another server may have a shed of the same name.
    uint32_t tag;
    os_random(&tag, sizeof tag);
    autofree char *leaf = xasprintf("shed-%s-%08x", name, tag);
    cgroups->path = xstrdup(leaf);
    bool only_v2 = is_filesystem(TOP, CGROUP2_SUPER_MAGIC);
    for (char *line; (line = buf_take_line(&list)); free(line)) {
        char *ours = line;
        strsep(&ours, ":");
        const char *controllers = strsep(&ours, ":");
        if (ours && !only_v2)
            plan_hierarchy(cgroups, controllers, ours, leaf);
        else if (ours && str_empty(controllers))
            plan_v2(cgroups, ours, leaf);
    }
    if (cgroups->folders.count == 0)
        return err_set(err, "no control groups are mounted at " TOP);
    autofree char *lines = strv_join(&cgroups->folders, "\n");
    autofree char *note = xasprintf("%s\n", lines);
    return write_text(dir, NOTE, note, O_CREAT | O_TRUNC, err);
}

bool cgroups_delegate(const cgroups_t *cgroups, uid_t owner, err_t *err)
{
    const char *folder = cgroups->guests;
    if (!folder)
        return true;
    if (mkdir(folder, 0755) != 0)
        return err_errno(err, "cannot make the control group %s", folder);
    const char *const *files = cgroups->guests_v2 ? STRINGS(".", "cgroup.procs", "cgroup.threads",
                                                            "cgroup.subtree_control")
                                                  : STRINGS(".", "cgroup.procs", "tasks");
    for (; *files; files++) {
        autofree char *path = path_join(folder, *files);
        if (chown(path, owner, owner) != 0)
            return err_errno(err, "cannot hand %s to the guest", path);
    }
    return !cgroups->guests_v2 ||
           (write_text(folder, "cgroup.max.depth", DEPTH_MAX, 0, err) &&
            write_text(folder, "cgroup.max.descendants", DESCENDANTS_MAX, 0, err));
}

// Replaces `*group` with its first subgroup and returns that one's name, or NULL if it has none.
static char *descend(int *group)
{
    DIR *listing = fdopendir(openat(*group, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    char *name = NULL;
    for (const struct dirent *entry; listing && !name && (entry = readdir(listing));)
        if (entry->d_type == DT_DIR && !str_equal(entry->d_name, ".") &&
            !str_equal(entry->d_name, ".."))
            name = xstrdup(entry->d_name);
    if (listing)
        closedir(listing);
    if (name) {
        autoclose int parent = *group;
        *group = openat(parent, name, O_PATH | O_DIRECTORY | O_CLOEXEC);
    }
    return name;
}

// Goes by descriptors and without recursion, as the guest chose the names and the depth.
static bool remove_tree(const char *folder)
{
    autoclose int group = open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
    autostrv strv_t trail = {0};
    while (group >= 0) {
        autofree char *name = descend(&group);
        if (name) {
            strv_add(&trail, name);
            continue;
        }
        if (trail.count == 0)
            break;
        autoclose int child = group;
        group = openat(child, "..", O_PATH | O_DIRECTORY | O_CLOEXEC);
        if (group < 0 || unlinkat(group, trail.items[trail.count - 1], AT_REMOVEDIR) != 0)
            break;
        free_at(&trail.items[--trail.count]);
    }
    return rmdir(folder) == 0 || errno == ENOENT;
}

void cgroups_thaw(const char *dir)
{
    autofree char *note = path_join(dir, NOTE);
    autobuf buf_t list = {0};
    file_read(note, LIST_MAX, &list, &(err_t){0});
    for (char *folder; (folder = buf_take_line(&list)); free(folder))
        if (str_starts(folder, TOP "/"))
            write_text(folder, "freezer.state", "THAWED", 0, &(err_t){0});
}

bool cgroups_remove(const char *dir, err_t *err)
{
    autofree char *note = path_join(dir, NOTE);
    autobuf buf_t list = {0};
    if (!file_read(note, LIST_MAX, &list, err))
        return errno == ENOENT;
    int64_t deadline_ms = clock_steady_ms() + EMPTY_WAIT_MS;
    for (;;) {
        autofree char *folder = buf_take_line(&list);
        if (!folder)
            return unlink(note) == 0 || err_errno(err, "cannot remove %s", note);
        while (str_starts(folder, TOP "/") && !remove_tree(folder)) {
            if (errno != EBUSY || clock_ms_until(deadline_ms) == 0)
                return err_errno(err, "cannot remove the control group %s", folder);
            usleep(EMPTY_POLL_US);
        }
    }
}
