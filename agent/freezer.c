#include "agent/freezer.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/cmdline.h"
#include "agent/process.h"
#include "base/file.h"
#include "base/freeze.h"

// An overlay cannot be frozen, and the upper's own mount lies outside our root. A second mount of
// its device, attached nowhere, is the same filesystem.
static int open_upper(UNUSED const void *context, err_t *err)
{
    const char *device = cmdline_get()->upper;
    autoclose int setup = fsopen("ext4", FSOPEN_CLOEXEC);
    bool found = setup >= 0 && fsconfig(setup, FSCONFIG_SET_STRING, "source", device, 0) == 0 &&
                 fsconfig(setup, FSCONFIG_CMD_CREATE, NULL, NULL, 0) == 0;
    autoclose int tree = found ? fsmount(setup, FSMOUNT_CLOEXEC, 0) : -1;
    int root = tree < 0 ? -1 : openat(tree, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (root < 0)
        err_errno(err, "cannot reach the upper disk");
    return root;
}

static void on_holder_ended(struct ev_loop *loop, ev_child *holder, UNUSED int events)
{
    if (WIFSIGNALED(holder->rstatus))
        freeze_undo(open_upper, NULL);
    ev_child_stop(loop, holder);
    free(holder);
}

void freezer_start(call_t *call, UNUSED const char *operand)
{
    if (!call->settings->guest || process_shares_kernel()) {
        call_refuse(call, "only a virtual machine can freeze its own disk");
        return;
    }
    int ends[2] = {-1, -1};
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends);
    autoclose int ours = ends[0], theirs = ends[1];
    pid_t pid = ours < 0 ? -1 : process_fork();
    if (pid == 0) {
        process_close_others(theirs);
        freeze_serve(theirs, open_upper, NULL);
        _exit(0);
    }
    if (pid < 0) {
        call_refuse(call, "cannot start a process: %s", strerror(errno));
        return;
    }
    ev_child *holder = xcalloc(1, sizeof *holder);
    ev_child_init(holder, on_holder_ended, pid, 0);
    ev_child_start(EV_DEFAULT, holder);
    call_join(call, fd_take(&ours));
}
