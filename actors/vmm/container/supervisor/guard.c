#include "actors/vmm/container/supervisor/guard.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <poll.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/caller.h"
#include "base/log.h"
#include "base/sock.h"

enum {
    AT_ONCE_MAX = 16, // calls being made; more wait their turn
    XATTR_VALUE_MAX = 65536,
};

typedef struct {
    const binds_t *binds;
    caller_t caller;
    const __u64 *args;
} call_t;

// The guest's root is the only overlay that it can have, and it can make tmpfs mounts.
static bool is_guests_own(const call_t *call, int file)
{
    struct statfs filesystem;
    struct stat status;
    if (fstatfs(file, &filesystem) != 0 || fstat(file, &status) != 0)
        return false;
    for (size_t i = 0; i < call->binds->count; i++)
        if (call->binds->items[i].device == status.st_dev)
            return false;
    return filesystem.f_type == OVERLAYFS_SUPER_MAGIC || filesystem.f_type == TMPFS_MAGIC;
}

// Each of these returns 0 or an errno. `path` is an address in the caller, or 0 for `at` itself.

static int change_mode(call_t *call, int at, uint64_t path, mode_t mode)
{
    autofree char *name = NULL;
    autoclose int file = caller_become_and_open(&call->caller, at, path, 0, &name);
    struct stat status;
    if (file < 0 || fstat(file, &status) != 0)
        return errno;
    if (!S_ISDIR(status.st_mode) && !is_guests_own(call, file))
        return EPERM;
    return chmod(name, mode) == 0 ? 0 : errno;
}

static int set_attribute(call_t *call, int at, uint64_t path, int flags)
{
    char key[XATTR_NAME_MAX + 1], value[XATTR_VALUE_MAX];
    size_t size = call->args[3];
    if (size > sizeof value)
        return E2BIG;
    if (!caller_read_string(&call->caller, call->args[1], key, sizeof key) ||
        pread(call->caller.memory, value, size, (off_t)call->args[2]) != (ssize_t)size)
        return EFAULT;
    autofree char *name = NULL;
    autoclose int file = caller_become_and_open(&call->caller, at, path, flags, &name);
    if (file < 0)
        return errno;
    if (str_equal(key, "security.capability") && !is_guests_own(call, file))
        return EPERM;
    return setxattr(name, key, value, size, (int)call->args[4]) == 0 ? 0 : errno;
}

// No overlay comes of a mount without options, or of a change of propagation. Only registers are
// looked at, which the guest cannot change any more.
static bool is_harmless(const struct seccomp_data *call)
{
    bool old_style = (call->args[3] & MS_MGC_MSK) == MS_MGC_VAL;
    bool propagation = call->args[3] & (MS_SHARED | MS_PRIVATE | MS_SLAVE | MS_UNBINDABLE);
    return call->nr == SCMP_SYS(mount) && (call->args[4] == 0 || (propagation && !old_style));
}

static int make_mount(call_t *call)
{
    char type[NAME_MAX], options[PATH_MAX];
    if (!caller_read_string(&call->caller, call->args[2], type, sizeof type) ||
        !caller_read_string(&call->caller, call->args[4], options, sizeof options))
        return EFAULT;
    // The others depend on namespaces that the guard does not join. Programs that get EINVAL try
    // again without options.
    if (!str_equal(type, "tmpfs") && !str_equal(type, "ramfs") && !str_equal(type, "devpts"))
        return str_equal(type, "overlay") ? EPERM : EINVAL;
    autofree char *name = NULL;
    autoclose int place = caller_become_and_open(&call->caller, AT_FDCWD, call->args[1], 0, &name);
    return place >= 0 && mount(type, name, type, call->args[3], options) == 0 ? 0 : errno;
}

static int make_call(call_t *call, int number)
{
    const __u64 *args = call->args;
    if (number == SCMP_SYS(chmod))
        return change_mode(call, AT_FDCWD, args[0], (mode_t)args[1]);
    if (number == SCMP_SYS(fchmod))
        return change_mode(call, (int)args[0], 0, (mode_t)args[1]);
    if (number == SCMP_SYS(fchmodat))
        return args[1] ? change_mode(call, (int)args[0], args[1], (mode_t)args[2]) : EFAULT;
    if (number == SCMP_SYS(setxattr) || number == SCMP_SYS(lsetxattr))
        return set_attribute(call, AT_FDCWD, args[0],
                             number == SCMP_SYS(lsetxattr) ? O_NOFOLLOW : 0);
    if (number == SCMP_SYS(fsetxattr))
        return set_attribute(call, (int)args[0], 0, 0);
    return number == SCMP_SYS(mount) ? make_mount(call) : ENOSYS;
}

static void respond(int filter, uint64_t id, int error)
{
    seccomp_notify_respond(filter, &(struct seccomp_notif_resp){.id = id, .error = -error});
}

static _Noreturn void answer(const binds_t *binds, int filter, const struct seccomp_notif *request)
{
    call_t call = {.binds = binds, .args = request->data.args};
    // While the call still waits, its pid cannot have passed to another process.
    bool found = caller_open((pid_t)request->pid, &call.caller) &&
                 seccomp_notify_id_valid(filter, request->id) == 0;
    respond(filter, request->id, found ? make_call(&call, request->data.nr) : EPERM);
    _exit(0);
}

static int receive_filter(int listener)
{
    fd_set_nonblocking(listener, false);
    autoclose int runc = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    char state[4096];
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    struct msghdr message = {.msg_iov = &(struct iovec){state, sizeof state},
                             .msg_iovlen = 1,
                             .msg_control = control,
                             .msg_controllen = sizeof control};
    int filter = -1;
    if (recvmsg(runc, &message, MSG_CMSG_CLOEXEC) > 0 && CMSG_FIRSTHDR(&message))
        memcpy(&filter, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof filter);
    return filter;
}

// Becoming the caller cannot be undone, so each call gets a process.
static _Noreturn void watch(const binds_t *binds, int listener)
{
    prctl(PR_SET_NAME, "shed-guard");
    close_range(STDERR_FILENO + 1, (unsigned)listener - 1, 0);
    close_range((unsigned)listener + 1, UINT_MAX, 0);
    int filter = receive_filter(listener);
    struct seccomp_notif *request;
    if (filter < 0 || seccomp_notify_alloc(&request, NULL) != 0) {
        log_error("runc gave the guard no seccomp filter; mounts need runc 1.1 or later");
        _exit(1);
    }
    int running = 0;
    for (struct pollfd calls = {filter, POLLIN, 0};
         poll(&calls, 1, -1) < 0 || calls.revents == POLLIN;) {
        while (running > 0 && waitpid(-1, NULL, running < AT_ONCE_MAX ? WNOHANG : 0) > 0)
            running--;
        *request = (struct seccomp_notif){0};
        if (seccomp_notify_receive(filter, request) != 0)
            continue;
        if (is_harmless(&request->data)) {
            seccomp_notify_respond(
                filter, &(struct seccomp_notif_resp){.id = request->id,
                                                     .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE});
            continue;
        }
        pid_t child = fork();
        if (child == 0)
            answer(binds, filter, request);
        if (child < 0)
            respond(filter, request->id, ENOMEM);
        running += child > 0;
    }
    _exit(0);
}

bool guard_start(const binds_t *binds, err_t *err)
{
    autoclose int listener = sock_listen_unix(GUARD_SOCKET, err);
    if (listener < 0)
        return false;
    pid_t guard = fork();
    if (guard == 0)
        watch(binds, listener);
    return guard > 0 || err_errno(err, "cannot start the guard");
}
