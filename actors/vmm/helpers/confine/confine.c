#include "actors/vmm/helpers/confine/confine.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <seccomp.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "actors/vmm/helpers/confine/landlock.h"

#define READ "read:"

enum {
    NOBODY = 65534 // the kernel's own number for it, so no user database is needed
};

// clang-format off
static const char *const common_calls[] = {
    "read", "readv", "write", "writev", "close", "fcntl", "fstat", "lseek",
    "brk", "munmap", "mremap", "madvise", "mmap:data", "mprotect:data", "futex", "getrandom",
    "clock_gettime", "clock_getres", "gettimeofday", "time", "clock_nanosleep", "nanosleep",
    "rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "sigaltstack", "restart_syscall",
    "epoll_create1", "epoll_ctl", "epoll_wait", "epoll_pwait", "eventfd2", "poll", "ppoll",
    "timerfd_create", "timerfd_settime", "uname", "getuid", "geteuid", "getgid", "getegid",
    "getpid", "gettid", "sched_yield", "tgkill:self", "exit", "exit_group",
#ifdef __SANITIZE_ADDRESS__
    // The sanitizers probe memory through a pipe, and read the program's symbols for a report.
    "pipe", "pipe2", "open", "openat", "readlink", "readlinkat", "newfstatat",
#endif
    NULL,
};
// clang-format on

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>

// The leak check at exit needs ptrace, which a confined process cannot use.
static bool confined;

int __lsan_is_turned_off(void)
{
    return confined;
}
#endif

// EINVAL means a user namespace with no `nobody` in it, whose root is an ordinary user outside.
static bool become_nobody(err_t *err)
{
    if (geteuid() != 0)
        return true;
    if (setresgid(NOBODY, NOBODY, NOBODY) != 0)
        return errno == EINVAL || err_errno(err, "cannot change to the group of nobody");
    return (setgroups(0, NULL) == 0 && setresuid(NOBODY, NOBODY, NOBODY) == 0) ||
           err_errno(err, "cannot change to the user nobody");
}

static bool drop_capabilities(err_t *err)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
    return (syscall(SYS_capset, &header, none) == 0 &&
            prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0) ||
           err_errno(err, "cannot give up privileges");
}

// Allows a call whose argument number `index` has `value` in the bits of `mask`.
static int allow_when(scmp_filter_ctx filter, int call, unsigned index, uint64_t mask,
                      uint64_t value)
{
    return seccomp_rule_add(filter, SCMP_ACT_ALLOW, call, 1,
                            SCMP_CMP(index, SCMP_CMP_MASKED_EQ, mask, value));
}

// Returns 0 or a negative errno, as libseccomp does.
static int allow(scmp_filter_ctx filter, const char *name)
{
    if (str_equal(name, "mmap:data"))
        return allow_when(filter, SCMP_SYS(mmap), 2, PROT_EXEC, 0);
    if (str_equal(name, "mprotect:data"))
        return allow_when(filter, SCMP_SYS(mprotect), 2, PROT_EXEC, 0);
    if (str_equal(name, "tgkill:self"))
        return allow_when(filter, SCMP_SYS(tgkill), 0, UINT32_MAX, (uint64_t)getpid());
    if (str_starts(name, READ))
        return allow_when(filter, SCMP_SYS(openat), 2, O_ACCMODE | O_CREAT | O_TRUNC, O_RDONLY);
    if (str_equal(name, "ioctl:unread"))
        return allow_when(filter, SCMP_SYS(ioctl), 1, UINT32_MAX, FIONREAD);
    if (str_equal(name, "socket:inet")) {
        int result = allow_when(filter, SCMP_SYS(socket), 0, UINT32_MAX, AF_INET);
        return result ? result : allow_when(filter, SCMP_SYS(socket), 0, UINT32_MAX, AF_INET6);
    }
    int call = seccomp_syscall_resolve_name(name);
    return call == __NR_SCMP_ERROR ? -ENOSYS : seccomp_rule_add(filter, SCMP_ACT_ALLOW, call, 0);
}

static bool allow_all(scmp_filter_ctx filter, const char *const *names, err_t *err)
{
    for (; names && *names; names++) {
        errno = -allow(filter, *names);
        if (errno != 0)
            return err_errno(err, "cannot allow the system call %s", *names);
    }
    return true;
}

static bool limit_reading(const char *const *names, err_t *err)
{
    autostrv strv_t files = {0};
    for (; names && *names; names++)
        if (str_starts(*names, READ))
            strv_add(&files, *names + sizeof READ - 1);
    return files.count == 0 || landlock_allow_only(&files, err);
}

static bool load(scmp_filter_ctx filter, err_t *err)
{
    errno = -seccomp_load(filter);
    return errno == 0 || err_errno(err, "cannot load the seccomp filter (the kernel needs "
                                        "CONFIG_SECCOMP_FILTER)");
}

bool confine(const char *const *syscalls, err_t *err)
{
    tzset(); // or the first log line would try to open the zone file
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
    if (!filter)
        return err_set(err, "cannot make a seccomp filter");
    bool done = allow_all(filter, common_calls, err) && allow_all(filter, syscalls, err) &&
                become_nobody(err) && drop_capabilities(err) && limit_reading(syscalls, err) &&
                load(filter, err);
    seccomp_release(filter);
#ifdef __SANITIZE_ADDRESS__
    confined = done;
#endif
    return done;
}
