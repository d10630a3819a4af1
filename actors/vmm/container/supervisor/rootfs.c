#include "actors/vmm/container/supervisor/rootfs.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/plan.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/freeze.h"

#define LOWER STAGE "/lower"
#define UPPER STAGED_UPPER

enum {
    LOOP_ATTEMPTS = 1000,     // others may take a free device before we do
    UNMOUNT_WAIT_MS = 120000, // an unmount first writes out all that the guest left unflushed
    UNMOUNT_POLL_US = 2000,
    THAW_EVERY_POLLS = 500,
};

static char *loop_path(int number)
{
    return xasprintf("/dev/loop%d", number);
}

static bool attach(int file, const char *path, uint32_t flags, loop_t *loop, err_t *err)
{
    autoclose int control = open("/dev/loop-control", O_RDWR | O_CLOEXEC);
    struct loop_config config = {.fd = (uint32_t)file, .info.lo_flags = flags | LO_FLAGS_AUTOCLEAR};
    snprintf((char *)config.info.lo_file_name, LO_NAME_SIZE, "%s", path);
    for (int i = 0; control >= 0 && i < LOOP_ATTEMPTS; i++) {
        if ((loop->number = ioctl(control, LOOP_CTL_GET_FREE)) < 0)
            break;
        autofree char *device = loop_path(loop->number);
        loop->fd = open(device, O_RDWR | O_CLOEXEC);
        if (loop->fd >= 0 && ioctl(loop->fd, LOOP_CONFIGURE, &config) == 0)
            return true;
        fd_close(&loop->fd);
        if (errno != EBUSY && errno != ENXIO)
            break;
    }
    return err_errno(err, "cannot put %s on a loop device", path);
}

static bool fail_in_use(const char *upper, err_t *err)
{
    return err_set(err, "the disk %s is still in use; `losetup -j` on that file shows where",
                   upper);
}

bool rootfs_attach(const char *lower, const char *upper, rootfs_t *rootfs, err_t *err)
{
    autoclose int image = open(lower, O_RDONLY | O_CLOEXEC);
    if (image < 0)
        return err_errno(err, "cannot open %s", lower);
    autoclose int disk = open(upper, O_RDWR | O_CLOEXEC);
    if (disk < 0)
        return err_errno(err, "cannot open %s", upper);
    if (flock(disk, LOCK_EX | LOCK_NB) != 0)
        return errno == EWOULDBLOCK ? fail_in_use(upper, err)
                                    : err_errno(err, "cannot lock %s", upper);
    return attach(image, lower, LO_FLAGS_READ_ONLY, &rootfs->lower, err) &&
           attach(disk, upper, 0, &rootfs->upper, err);
}

bool rootfs_loop_holds(int device, const char *file)
{
    struct stat status;
    struct loop_info64 loop;
    return stat(file, &status) == 0 && ioctl(device, LOOP_GET_STATUS64, &loop) == 0 &&
           loop.lo_device == status.st_dev && loop.lo_inode == status.st_ino;
}

// Reaches the filesystem on a device through a mount that no namespace shows.
static int open_filesystem(const void *device, UNUSED err_t *err)
{
    autoclose int setup = fsopen("ext4", FSOPEN_CLOEXEC);
    if (setup < 0 || fsconfig(setup, FSCONFIG_SET_STRING, "source", device, 0) != 0 ||
        fsconfig(setup, FSCONFIG_SET_STRING, "errors", "remount-ro", 0) != 0 ||
        fsconfig(setup, FSCONFIG_CMD_CREATE, NULL, NULL, 0) != 0)
        return -1;
    autoclose int root = fsmount(setup, FSMOUNT_CLOEXEC, 0);
    return root < 0 ? -1 : openat(root, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

// If the supervisor and its freezer are killed together, the freeze outlasts even the last mount.
static void thaw(const char *upper)
{
    autostrv strv_t names = {0};
    dir_list("/sys/block", &names, &(err_t){0});
    for (size_t i = 0; i < names.count; i++) {
        if (!str_starts(names.items[i], "loop"))
            continue;
        // While it is open, the device cannot pass to another file.
        autofree char *path = path_join("/dev", names.items[i]);
        autoclose int device = open(path, O_RDONLY | O_CLOEXEC);
        if (device >= 0 && rootfs_loop_holds(device, upper))
            freeze_undo(open_filesystem, path);
    }
}

bool rootfs_await_unmounted(const char *upper, err_t *err)
{
    autoclose int disk = open(upper, O_RDONLY | O_CLOEXEC);
    int64_t deadline_ms = clock_steady_ms() + UNMOUNT_WAIT_MS;
    int polls = 0;
    while (disk >= 0 && flock(disk, LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        if (clock_ms_until(deadline_ms) == 0)
            return fail_in_use(upper, err);
        if (++polls % THAW_EVERY_POLLS == 0)
            thaw(upper);
        usleep(UNMOUNT_POLL_US);
    }
    // A child that another thread is spawning may share the descriptor for a moment.
    if (disk >= 0)
        flock(disk, LOCK_UN);
    return true;
}

static bool mount_loop(loop_t *loop, const char *path, const char *type, unsigned long flags,
                       const char *options)
{
    autofree char *device = loop_path(loop->number);
    bool mounted = mkdir(path, 0700) == 0 &&
                   mount(device, path, type, flags | MS_NODEV | MS_NOSYMFOLLOW, options) == 0;
    fd_close(&loop->fd);
    return mounted;
}

static bool mount_disks(rootfs_t *self, err_t *err)
{
    if (!mount_loop(&self->lower, LOWER, "erofs", MS_RDONLY, NULL))
        return err_errno(err, "cannot mount the image (the host's kernel needs erofs)");
    // The file is sparse, so its inode tables need no clearing. The file may also ask for a panic
    // on errors, which would be the host's.
    if (!mount_loop(&self->upper, UPPER, "ext4", 0, "noinit_itable,errors=remount-ro")) {
        if (errno != EINVAL && errno != EUCLEAN && errno != EBADMSG)
            return err_errno(err, "cannot mount the upper disk");
        return err_set(err, "the upper disk is damaged or is not ext4; repair its file with "
                            "e2fsck, or discard its contents with `shed reset`");
    }
    mkdir(UPPER "/data", 0755);
    mkdir(UPPER "/work", 0755);
    return true;
}

// Covers the mount at `path` with a view in which its ids are the guest's.
static bool map_ids(const char *path, int user_namespace, err_t *err)
{
    struct mount_attr mapping = {.attr_set = MOUNT_ATTR_IDMAP,
                                 .userns_fd = (uint64_t)user_namespace};
    autoclose int tree = open_tree(AT_FDCWD, path, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC);
    return (tree >= 0 && mount_setattr(tree, "", AT_EMPTY_PATH, &mapping, sizeof mapping) == 0 &&
            move_mount(tree, "", AT_FDCWD, path, MOVE_MOUNT_F_EMPTY_PATH) == 0) ||
           err_errno(err, "cannot map the ids of a disk (this takes Linux 5.19 or later)");
}

// An overlay writes as whoever mounted it. That must be an id which the upper can store, with the
// host root's capabilities, without which the overlay would use another format than a VM's.
static bool mount_overlay(uid_t owner, const char *target, err_t *err)
{
    if (!spaces_act_as(owner, err))
        return false;
    bool mounted = mount("overlay", target, "overlay", MS_NODEV,
                         "lowerdir=" LOWER ",upperdir=" UPPER "/data,workdir=" UPPER "/work,"
                         "redirect_dir=on,index=off,metacopy=off,xino=auto") == 0 ||
                   err_errno(err, "cannot overlay the upper disk on the image");
    return spaces_act_as(0, err) && mounted;
}

bool rootfs_mount(rootfs_t *rootfs, const spaces_t *spaces, const char *target, err_t *err)
{
    return mount_disks(rootfs, err) && map_ids(LOWER, spaces->user, err) &&
           map_ids(UPPER, spaces->user, err) && mount_overlay(spaces->first_id, target, err);
}
