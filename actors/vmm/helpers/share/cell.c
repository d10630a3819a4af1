#include "actors/vmm/helpers/share/cell.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <seccomp.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "actors/vmm/helpers/share/owner.h"

enum {
    FCHMODAT2 = 452, // on every processor; older headers lack it
    FILE_POWERS = 2, // the first of `capabilities`
};

// They count only in this user namespace, and so only over the owner's files. The last two are for
// the file server to build its own sandbox with, after which it gives them up.
static const unsigned capabilities[] = {CAP_DAC_OVERRIDE, CAP_FOWNER, CAP_SYS_ADMIN, CAP_SETPCAP};

// These succeed and do nothing, so whoever writes in the guest writes as the owner.
static const int ignored_calls[] = {SCMP_SYS(setresuid), SCMP_SYS(setresgid), SCMP_SYS(setgroups),
                                    SCMP_SYS(fchownat),  SCMP_SYS(fchown),    SCMP_SYS(lchown)};

// The filter cannot read these calls' arguments, or they would set file capabilities.
static const int absent_calls[] = {SCMP_SYS(openat2),   SCMP_SYS(io_uring_setup),
                                   SCMP_SYS(setxattr),  SCMP_SYS(lsetxattr),
                                   SCMP_SYS(fsetxattr), FCHMODAT2};

// A call, and which of its arguments is a mode.
static const int mode_calls[][2] = {
    {SCMP_SYS(chmod), 1}, {SCMP_SYS(fchmod), 1}, {SCMP_SYS(fchmodat), 2}, {SCMP_SYS(creat), 1},
    {SCMP_SYS(open), 2},  {SCMP_SYS(openat), 3}, {SCMP_SYS(mknod), 1},    {SCMP_SYS(mknodat), 2},
};

static bool mount_source(bool readonly, err_t *err)
{
    struct mount_attr limits = {.attr_set = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV |
                                            (readonly ? MOUNT_ATTR_RDONLY : 0),
                                .propagation = MS_PRIVATE};
    const unsigned whole = AT_EMPTY_PATH | AT_RECURSIVE;
    autoclose int tree = open_tree(AT_FDCWD, "", OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | whole);
    return (tree >= 0 && mount_setattr(tree, "", whole, &limits, sizeof limits) == 0 &&
            move_mount(tree, "", AT_FDCWD, CELL_SOURCE, MOVE_MOUNT_F_EMPTY_PATH) == 0 &&
            mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL) == 0 &&
            chdir("/") == 0) ||
           err_errno(err, "cannot mount it in a user namespace");
}

// Keeps the first `count` capabilities, also across an exec.
static bool keep_powers(size_t count)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    for (size_t i = 0; i < count; i++)
        sets[0].permitted |= 1U << capabilities[i];
    sets[0].effective = sets[0].inheritable = sets[0].permitted;
    bool done = syscall(SYS_capset, &header, sets) == 0;
    for (size_t i = 0; done && i < count; i++)
        done = prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capabilities[i], 0, 0) == 0;
    return done;
}

static bool become_owner(err_t *err)
{
    return (setresgid(GUEST_USER_ID, GUEST_USER_ID, GUEST_USER_ID) == 0 &&
            setresuid(GUEST_USER_ID, GUEST_USER_ID, GUEST_USER_ID) == 0 &&
            keep_powers(ARRAY_LEN(capabilities))) ||
           err_errno(err, "cannot become its owner");
}

static bool refuse_bit(scmp_filter_ctx filter, int call, int index, unsigned bit)
{
    return seccomp_rule_add(filter, SCMP_ACT_ERRNO(EPERM), call, 1,
                            SCMP_CMP((unsigned)index, SCMP_CMP_MASKED_EQ, bit, bit)) == 0;
}

static bool add_rules(scmp_filter_ctx filter, bool privileged_owner)
{
    // Anyone may make the device 0:0, in these ways. S_IFBLK includes the bit of S_IFCHR.
    bool added = refuse_bit(filter, SCMP_SYS(mknod), 1, S_IFCHR) &&
                 refuse_bit(filter, SCMP_SYS(mknodat), 2, S_IFCHR) &&
                 refuse_bit(filter, SCMP_SYS(renameat2), 4, RENAME_WHITEOUT);
    for (size_t i = 0; added && i < ARRAY_LEN(ignored_calls); i++)
        added = seccomp_rule_add(filter, SCMP_ACT_ERRNO(0), ignored_calls[i], 0) == 0;
    for (size_t i = 0; added && i < ARRAY_LEN(absent_calls); i++)
        added = seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), absent_calls[i], 0) == 0;
    for (size_t i = 0; added && privileged_owner && i < ARRAY_LEN(mode_calls); i++)
        added = refuse_bit(filter, mode_calls[i][0], mode_calls[i][1], S_ISUID) &&
                refuse_bit(filter, mode_calls[i][0], mode_calls[i][1], S_ISGID);
    return added;
}

// The file server adds an allowlist of its own.
static bool load_filter(bool privileged_owner, err_t *err)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    bool loaded = filter && add_rules(filter, privileged_owner) && seccomp_load(filter) == 0;
    seccomp_release(filter);
    return loaded || err_set(err, "cannot load a seccomp filter");
}

bool cell_enter(bool readonly, bool privileged_owner, err_t *err)
{
    return become_owner(err) && mount_source(readonly, err) && load_filter(privileged_owner, err);
}

bool cell_keep_file_powers(err_t *err)
{
    return keep_powers(FILE_POWERS) || err_errno(err, "cannot give up capabilities");
}

// pivot_root(2) moves every process whose root or working directory is the old root.
bool cell_seal(err_t *err)
{
    struct mount_attr limits = {.attr_set = MOUNT_ATTR_NOEXEC};
    return (mount_setattr(AT_FDCWD, CELL_SOURCE, AT_RECURSIVE, &limits, sizeof limits) == 0 &&
            chdir(CELL_SOURCE) == 0 && syscall(SYS_pivot_root, ".", ".") == 0 &&
            umount2(".", MNT_DETACH) == 0 && chdir("/") == 0) ||
           err_errno(err, "cannot make it the file server's root");
}
