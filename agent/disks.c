#include "agent/disks.h"

#include <errno.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/clock.h"

enum {
    DEVICE_WAIT_MS = 3000,
    DEVICE_POLL_US = 2000,
};

static bool fail(err_t *err, boot_failure_t code, const char *action, const char *subject)
{
    return err_code(err, code, "cannot %s %s: %s", action, subject, strerror(errno));
}

// A disk is there as soon as its driver has loaded, unless its bus is probed in the background.
static bool find_device(const char *path, const char *role, boot_failure_t code, err_t *err)
{
    if (!path)
        return err_code(err, code, "the kernel's command line has no shed.%s=", role);
    int64_t deadline_ms = clock_steady_ms() + DEVICE_WAIT_MS;
    while (access(path, F_OK) != 0) {
        if (clock_ms_until(deadline_ms) == 0)
            return err_code(err, code, "the %s disk %s does not exist", role, path);
        usleep(DEVICE_POLL_US);
    }
    return true;
}

static bool mount_at(const char *path, const char *source, const char *type, unsigned long flags,
                     const char *options)
{
    mkdir(path, 0755);
    return mount(source, path, type, flags, options) == 0;
}

static bool mount_upper(const char *device, err_t *err)
{
    // The file behind it is sparse and reads as zeroes, so its inode tables need no clearing.
    if (mount_at("/upper", device, "ext4", 0, "noinit_itable"))
        return true;
    if (errno != EINVAL && errno != EUCLEAN && errno != EBADMSG)
        return fail(err, BOOT_UPPER_MOUNT, "mount the upper disk", device);
    return err_code(err, BOOT_CORRUPT_UPPER,
                    "the upper disk %s is damaged or is not ext4; repair its file on the host "
                    "with e2fsck, or discard its contents with `shed reset`",
                    device);
}

static bool mount_overlay(err_t *err)
{
    mkdir("/upper/data", 0755);
    mkdir("/upper/work", 0755);
    // Without redirect_dir, renaming a folder that came with the image fails with EXDEV.
    return mount_at("/new", "overlay", "overlay", 0,
                    "lowerdir=/lower,upperdir=/upper/data,workdir=/upper/work,"
                    "redirect_dir=on,index=off,xino=auto") ||
           fail(err, BOOT_OVERLAY, "overlay", "the upper disk on the image");
}

bool disks_enter_root(const char *lower, const char *upper, err_t *err)
{
    if (!find_device(lower, "lower", BOOT_NO_LOWER, err) ||
        !find_device(upper, "upper", BOOT_NO_UPPER, err))
        return false;
    if (!mount_at("/lower", lower, "erofs", MS_RDONLY, NULL))
        return fail(err, BOOT_LOWER_MOUNT, "mount the image on", lower);
    if (!mount_upper(upper, err) || !mount_overlay(err))
        return false;
    return (chdir("/new") == 0 && mount(".", "/", NULL, MS_MOVE, NULL) == 0 && chroot(".") == 0 &&
            chdir("/") == 0) ||
           fail(err, BOOT_SWITCH_ROOT, "switch to", "the new root");
}

bool disks_mount_modules(const char *device, err_t *err)
{
    struct utsname kernel;
    uname(&kernel);
    autofree char *path = xasprintf("/lib/modules/%s", kernel.release);
    mkdir("/lib", 0755);
    mkdir("/lib/modules", 0755);
    return mount_at(path, device, "erofs", MS_RDONLY, NULL) ||
           err_errno(err, "cannot mount the kernel's modules at %s", path);
}
