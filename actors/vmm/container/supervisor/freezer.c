#include "actors/vmm/container/supervisor/freezer.h"

#include <fcntl.h>
#include <linux/major.h>
#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/rootfs.h"
#include "base/freeze.h"
#include "base/sock.h"

// Until the warden has mounted its stage, that path is the host's, where anybody may put a link.
static bool lies_on(int folder, const char *upper)
{
    struct stat mounted;
    if (fstat(folder, &mounted) != 0 || major(mounted.st_dev) != LOOP_MAJOR)
        return false;
    // Where loop devices have partitions, the minor number is not the one in the name.
    autofree char *link = xasprintf("/sys/dev/block/%d:%u", LOOP_MAJOR, minor(mounted.st_dev));
    autofree char *entry = realpath(link, NULL);
    if (!entry)
        return false;
    autofree char *path = xasprintf("/dev%s", strrchr(entry, '/'));
    autoclose int device = open(path, O_RDONLY | O_CLOEXEC);
    return device >= 0 && rootfs_loop_holds(device, upper);
}

static int open_upper(const void *context, err_t *err)
{
    const freezer_t *self = context;
    autofree char *path = xasprintf("/proc/%d/root" STAGED_UPPER, (int)self->warden);
    autoclose int folder = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (folder >= 0 && lies_on(folder, self->plan->upper))
        return fd_take(&folder);
    err_set(err, "it is not mounted");
    return -1;
}

void freezer_accept(freezer_t *self)
{
    autoclose int link = sock_accept(self->listener);
    pid_t pid = link < 0 ? -1 : fork();
    if (pid == 0) {
        sigset_t all;
        sigfillset(&all);
        sigprocmask(SIG_SETMASK, &all, NULL);
        close(self->listener);
        freeze_serve(link, open_upper, self);
        _exit(0);
    }
    self->holder = pid > 0 ? pid : 0;
}

void freezer_reap(freezer_t *self, bool now)
{
    int status;
    if (self->holder && now)
        kill(self->holder, SIGTERM);
    if (!self->holder || waitpid(self->holder, &status, now ? 0 : WNOHANG) == 0)
        return;
    self->holder = 0;
    if (WIFSIGNALED(status))
        freeze_undo(open_upper, self);
}
