// runc runs partly as the host's root, so it is never shown the files that the guest wrote. It
// mounts everything on a small root of the host's making, and the move to the shed's root, with
// whatever symlinks that has, is made here, inside the container.
#include "agent/contained.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "agent/cmdline.h"
#include "agent/init.h"
#include "agent/network.h"
#include "agent/shares.h"
#include "base/log.h"
#include "base/text.h"

// On the host's root, if it shares any directories.
#define STAGED_SHARES "/shares"

enum {
    FIRST_LISTENER_FD = 3
};

static const char *const carried[] = {"/proc", "/sys", "/dev", "/run", "/tmp"};

// A port that the agent does not serve is closed, so that the host's calls to it are refused.
static bool inherit(char **ports, listeners_t *listeners, err_t *err)
{
    for (int fd = FIRST_LISTENER_FD; *ports; ports++, fd++) {
        int64_t port = 0;
        text_to_int(*ports, 1, INT32_MAX, &port);
        size_t i = 0;
        while (i < listeners->count && listeners->items[i].port != port)
            i++;
        if (i < listeners->count)
            listeners->items[i].fd = fd;
        else
            close(fd);
    }
    for (size_t i = 0; i < listeners->count; i++)
        if (fcntl(listeners->items[i].fd, F_SETFD, FD_CLOEXEC) != 0)
            return err_set(err, "the host gave no socket for port %d", listeners->items[i].port);
    return true;
}

static bool enter_root(const char *root, err_t *err)
{
    int trees[ARRAY_LEN(carried)];
    for (size_t i = 0; i < ARRAY_LEN(carried); i++) {
        trees[i] =
            open_tree(AT_FDCWD, carried[i], OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE);
        if (trees[i] < 0)
            return err_errno(err, "cannot take %s along", carried[i]);
    }
    // A mount that came from the host is locked in its place, but a copy of it is not.
    if (mount(root, root, NULL, MS_BIND | MS_REC, NULL) != 0 || chdir(root) != 0 ||
        syscall(SYS_pivot_root, ".", ".") != 0 || umount2(".", MNT_DETACH) != 0 || chdir("/") != 0)
        return err_errno(err, "cannot switch to the shed's root");
    for (size_t i = 0; i < ARRAY_LEN(carried); i++) {
        mkdir(carried[i], 0755);
        if (move_mount(trees[i], "", AT_FDCWD, carried[i],
                       MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_SYMLINKS) != 0)
            return err_errno(err, "cannot mount %s", carried[i]);
        close(trees[i]);
    }
    return true;
}

static bool place_shares(int tree, err_t *err)
{
    return tree < 0 ||
           (mkdir(SHARES_WAITING, 0700) == 0 &&
            move_mount(tree, "", AT_FDCWD, SHARES_WAITING, MOVE_MOUNT_F_EMPTY_PATH) == 0 &&
            close(tree) == 0) ||
           err_errno(err, "cannot mount " SHARES_WAITING);
}

int contained_main(char **arguments)
{
    if (getpid() != 1 || !arguments[0] || !arguments[1]) {
        log_error("container-init is only for process 1 of a container shed");
        return 2;
    }
    err_t err;
    autofree char *words = xstrdup(arguments[1]);
    cmdline_t cmdline = cmdline_parse(words);
    if (!network_configure(&cmdline, &err))
        log_warn("%s", err.text);
    listeners_t listeners = serve_ports();
    int shares =
        open_tree(AT_FDCWD, STAGED_SHARES, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE);
    if (inherit(arguments + 2, &listeners, &err) && enter_root(arguments[0], &err) &&
        init_prepare(cmdline.name ? cmdline.name : "shed", cmdline.id, cmdline.dns, &err) &&
        place_shares(shares, &err))
        init_run(&listeners, &err);
    log_error("%s", err.text);
    return 1;
}
