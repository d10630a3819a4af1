#include "actors/vmm/container/supervisor/spaces.h"

#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <linux/securebits.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/plan.h"
#include "base/file.h"

// Above the ranges that useradd and systemd give out, and below systemd's reserved 0x7ffe0000.
enum {
    FIRST_ID = 0x70000000,
    SLOTS = 4094,
};

pid_t spaces_fork(int flags)
{
    return (pid_t)syscall(SYS_clone, (unsigned long)flags | SIGCHLD, NULL, NULL, NULL, NULL);
}

bool spaces_act_as(uid_t id, err_t *err)
{
    int bits = prctl(PR_GET_SECUREBITS);
    return (prctl(PR_SET_SECUREBITS, bits | SECBIT_NO_SETUID_FIXUP) == 0 && setegid(id) == 0 &&
            seteuid(id) == 0 && prctl(PR_SET_SECUREBITS, bits) == 0) ||
           err_errno(err, "cannot act as user %u", id);
}

static int open_in_proc(pid_t pid, const char *name, int flags, err_t *err)
{
    autofree char *path = xasprintf("/proc/%d/%s", (int)pid, name);
    int fd = open(path, flags | O_CLOEXEC);
    if (fd < 0)
        err_errno(err, "cannot open %s", path);
    return fd;
}

static bool write_map(pid_t pid, const char *name, uid_t first_id, err_t *err)
{
    autofree char *map = xasprintf("0 %u %d\n", first_id, GUEST_IDS);
    autoclose int fd = open_in_proc(pid, name, O_WRONLY, err);
    return fd >= 0 && (fd_write_all(fd, map, strlen(map)) ||
                       err_errno(err, "cannot map the guest's ids to %u and up", first_id));
}

static bool make_tap(spaces_t *self, err_t *err)
{
    autoclose int home = open_in_proc(getpid(), "ns/net", O_RDONLY, err);
    if (home < 0)
        return false;
    struct ifreq request = {.ifr_name = GUEST_CARD, .ifr_flags = IFF_TAP | IFF_NO_PI};
    return (setns(self->net, CLONE_NEWNET) == 0 &&
            (self->tap = open("/dev/net/tun", O_RDWR | O_CLOEXEC)) >= 0 &&
            ioctl(self->tap, TUNSETIFF, &request) == 0 && setns(home, CLONE_NEWNET) == 0) ||
           err_errno(err, "cannot make the guest's network card");
}

bool spaces_make(int slot, spaces_t *spaces, err_t *err)
{
    if (slot >= SLOTS)
        return err_set(err, "the host has over %d loop devices in use; stop some sheds", SLOTS);
    spaces->first_id = FIRST_ID + (uid_t)slot * GUEST_IDS;
    // The maker of a namespace is charged for all in it, and root has only 128 inotify instances.
    if (!spaces_act_as(spaces->first_id, err))
        return false;
    pid_t holder = spaces_fork(CLONE_NEWUSER | CLONE_NEWNET);
    if (holder == 0)
        for (;;)
            pause();
    if (holder < 0)
        return err_errno(err, "cannot make a user namespace (see user.max_user_namespaces)");
    bool made = spaces_act_as(0, err) && write_map(holder, "uid_map", spaces->first_id, err) &&
                write_map(holder, "gid_map", spaces->first_id, err) &&
                (spaces->user = open_in_proc(holder, "ns/user", O_RDONLY, err)) >= 0 &&
                (spaces->net = open_in_proc(holder, "ns/net", O_RDONLY, err)) >= 0;
    kill(holder, SIGKILL);
    waitpid(holder, NULL, 0);
    return made && make_tap(spaces, err);
}
