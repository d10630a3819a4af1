#include "actors/vmm/container/supervisor/caller.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <limits.h>
#include <linux/capability.h>
#include <linux/securebits.h>
#include <sched.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/text.h"

#define OWN_FDS "/proc/self/fd"
#define STATUS_MAX (16 * KIB)

enum {
    GROUPS_MAX = 256,
    FILESYSTEM_ID = 3, // its place among the four of "Uid:" and "Gid:"
};

bool caller_open(pid_t thread, caller_t *caller)
{
    autofree char *path = xasprintf("/proc/%d", (int)thread);
    caller->proc = open(path, O_PATH | O_CLOEXEC);
    caller->memory = openat(caller->proc, "mem", O_RDONLY | O_CLOEXEC);
    return caller->memory >= 0;
}

bool caller_read_string(const caller_t *caller, uint64_t address, char *text, size_t size)
{
    ssize_t count = pread(caller->memory, text, size, (off_t)address);
    return count > 0 && memchr(text, 0, (size_t)count);
}

// Reads the numbers on one line of /proc/PID/status. The kernel escapes newlines in a name.
static size_t read_ids(const char *status, const char *label, unsigned *ids, size_t most)
{
    const char *at = strstr(status, label);
    size_t count = 0;
    for (at = at ? at + strlen(label) : ""; count < most; count++) {
        at += strspn(at, " \t");
        if (*at < '0' || *at > '9')
            break;
        ids[count] = (unsigned)strtoul(at, (char **)&at, 10);
    }
    return count;
}

// Root's capabilities stay, for the steps that follow.
static bool take_ids(const char *status)
{
    unsigned users[FILESYSTEM_ID + 1], groups[FILESYSTEM_ID + 1], others[GROUPS_MAX];
    if (read_ids(status, "\nUid:", users, ARRAY_LEN(users)) != ARRAY_LEN(users) ||
        read_ids(status, "\nGid:", groups, ARRAY_LEN(groups)) != ARRAY_LEN(groups))
        return false;
    const unsigned user = users[FILESYSTEM_ID], group = groups[FILESYSTEM_ID];
    return prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP) == 0 &&
           setgroups(read_ids(status, "\nGroups:", others, GROUPS_MAX), others) == 0 &&
           setresgid(group, group, group) == 0 && setresuid(user, user, user) == 0;
}

static bool take_capabilities(const char *status)
{
    const char *line = strstr(status, "\nCapEff:");
    uint64_t bits = line ? strtoull(line + strlen("\nCapEff:"), NULL, 16) : 0;
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {
        {.effective = (uint32_t)bits, .permitted = (uint32_t)bits},
        {.effective = (uint32_t)(bits >> 32), .permitted = (uint32_t)(bits >> 32)}};
    return syscall(SYS_capset, &header, sets) == 0;
}

static bool become(const caller_t *caller)
{
    autoclose int file = openat(caller->proc, "status", O_RDONLY | O_CLOEXEC);
    autoclose int users = openat(caller->proc, "ns/user", O_RDONLY | O_CLOEXEC);
    autoclose int mounts = openat(caller->proc, "ns/mnt", O_RDONLY | O_CLOEXEC);
    autoclose int root = openat(caller->proc, "root", O_PATH | O_CLOEXEC);
    autobuf buf_t status = {0};
    return buf_read(&status, file, STATUS_MAX) > 0 && take_ids(buf_data(&status)) &&
           setns(mounts, CLONE_NEWNS) == 0 && fchdir(root) == 0 && chroot(".") == 0 &&
           setns(users, CLONE_NEWUSER) == 0 && take_capabilities(buf_data(&status));
}

int caller_become_and_open(const caller_t *caller, int at, uint64_t path, int flags, char **name)
{
    char text[PATH_MAX];
    errno = EFAULT;
    if (path && !caller_read_string(caller, path, text, sizeof text))
        return -1;
    // C libraries name a descriptor in this way, and the guest's /proc does not know our "self".
    int64_t number;
    if (path && str_starts(text, OWN_FDS "/") &&
        text_to_int(text + strlen(OWN_FDS "/"), 0, INT_MAX, &number)) {
        at = (int)number;
        path = 0;
    }
    bool from_cwd = path && (at == AT_FDCWD || text[0] == '/');
    autofree char *link = from_cwd ? xstrdup("cwd") : xasprintf("fd/%d", at);
    autoclose int start = openat(caller->proc, link, O_PATH | O_CLOEXEC);
    autoclose int own_fds = open(OWN_FDS, O_PATH | O_CLOEXEC);
    if (start < 0 || !become(caller)) {
        errno = start < 0 ? EBADF : EPERM;
        return -1;
    }
    autoclose int file = path ? openat(start, text, O_PATH | O_CLOEXEC | flags) : fd_take(&start);
    if (file < 0 || fchdir(own_fds) != 0)
        return -1;
    *name = xasprintf("%d", file);
    return fd_take(&file);
}
