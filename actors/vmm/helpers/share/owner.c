#include "actors/vmm/helpers/share/owner.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/file.h"

enum {
    FIRST_ORDINARY_ID = 1000
};

int owner_open(const char *path, owner_t *owner, err_t *err)
{
    struct open_how how = {.flags = O_PATH | O_DIRECTORY | O_CLOEXEC,
                           .resolve = RESOLVE_NO_SYMLINKS};
    autoclose int fd = (int)syscall(SYS_openat2, AT_FDCWD, path, &how, sizeof how);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        err_errno(err, "cannot open %s", path);
        return -1;
    }
    *owner = (owner_t){status.st_uid, status.st_gid};
    return fd_take(&fd);
}

bool owner_is_privileged(const owner_t *owner)
{
    return owner->uid < FIRST_ORDINARY_ID || owner->gid < FIRST_ORDINARY_ID;
}

static bool put(pid_t pid, const char *name, const char *text, err_t *err)
{
    autofree char *path = xasprintf("/proc/%d/%s", (int)pid, name);
    autoclose int fd = open(path, O_WRONLY | O_CLOEXEC);
    return (fd >= 0 && fd_write_all(fd, text, strlen(text))) ||
           err_errno(err, "cannot write a user namespace's %s", name);
}

bool owner_map(pid_t pid, const owner_t *inside, const owner_t *outside, err_t *err)
{
    autofree char *users = xasprintf("%u %u 1\n", inside->uid, outside->uid);
    autofree char *groups = xasprintf("%u %u 1\n", inside->gid, outside->gid);
    return put(pid, "setgroups", "deny", err) && put(pid, "uid_map", users, err) &&
           put(pid, "gid_map", groups, err);
}
