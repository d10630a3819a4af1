// An allowlist. What it leaves out fails with ENOSYS, so that programs use their fallbacks: the
// calls that act on the whole host (modules, clocks, swap, the kernel's log, keyrings), and those
// with a record of exploits (bpf, perf_event_open, userfaultfd, io_uring).
//
// io_uring and the 32-bit socketcall can also make sockets where no filter sees the family. That is
// why only the host's own architecture is allowed.
#include "actors/vmm/container/supervisor/profile.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "actors/vmm/container/supervisor/guard.h"

static const char allowed[] =
    // Files
    "access cachestat chdir chmod chown close close_range copy_file_range creat dup dup2 dup3 "
    "faccessat faccessat2 fadvise64 fallocate fchdir fchmod fchmodat fchmodat2 fchown fchownat "
    "fcntl fdatasync fgetxattr flistxattr flock fremovexattr fsetxattr fstat fstatfs fsync "
    "ftruncate futimesat getcwd getdents getdents64 getxattr ioctl lchown lgetxattr link linkat "
    "listxattr llistxattr lremovexattr lseek lsetxattr lstat mkdir mkdirat mknod mknodat "
    "name_to_handle_at newfstatat open openat openat2 pipe pipe2 pread64 preadv preadv2 pwrite64 "
    "pwritev pwritev2 read readahead readlink readlinkat readv removexattr rename renameat "
    "renameat2 rmdir sendfile setxattr splice stat statfs statx symlink symlinkat sync "
    "sync_file_range syncfs tee truncate umask unlink unlinkat utime utimensat utimes vmsplice "
    "write writev "
    // Waiting
    "epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_pwait2 epoll_wait eventfd eventfd2 "
    "futex futex_requeue futex_wait futex_waitv futex_wake inotify_add_watch inotify_init "
    "inotify_init1 inotify_rm_watch io_cancel io_destroy io_getevents io_pgetevents io_setup "
    "io_submit pause poll ppoll pselect6 restart_syscall select "
    // Memory
    "brk get_mempolicy madvise map_shadow_stack mbind membarrier memfd_create mincore mlock mlock2 "
    "mlockall mmap mprotect mremap mseal msync munlock munlockall munmap pkey_alloc pkey_free "
    "pkey_mprotect remap_file_pages set_mempolicy "
    // Processes, and debugging them
    "arch_prctl clone clone3 execve execveat exit exit_group fork get_robust_list getcpu getpgid "
    "getpgrp getpid getppid getpriority getrandom getrlimit getrusage getsid gettid ioprio_get "
    "ioprio_set kcmp personality pidfd_getfd pidfd_open prctl prlimit64 process_vm_readv "
    "process_vm_writev ptrace rseq sched_get_priority_max sched_get_priority_min sched_getaffinity "
    "sched_getattr sched_getparam sched_getscheduler sched_rr_get_interval sched_setaffinity "
    "sched_setattr sched_setparam sched_setscheduler sched_yield set_robust_list set_tid_address "
    "setpgid setpriority setrlimit setsid sysinfo times uname vfork wait4 waitid "
    // Credentials, and giving them up
    "capget capset getegid geteuid getgid getgroups getresgid getresuid getuid landlock_add_rule "
    "landlock_create_ruleset landlock_restrict_self seccomp setfsgid setfsuid setgid setgroups "
    "setregid setresgid setresuid setreuid setuid "
    // Signals and timers
    "alarm clock_getres clock_gettime clock_nanosleep getitimer gettimeofday kill nanosleep "
    "pidfd_send_signal rt_sigaction rt_sigpending rt_sigprocmask rt_sigqueueinfo rt_sigreturn "
    "rt_sigsuspend rt_sigtimedwait rt_tgsigqueueinfo setitimer sigaltstack signalfd signalfd4 "
    "tgkill time timer_create timer_delete timer_getoverrun timer_gettime timer_settime "
    "timerfd_create timerfd_gettime timerfd_settime tkill "
    // Sockets that exist, and other IPC
    "accept accept4 bind connect getpeername getsockname getsockopt listen mq_getsetattr mq_notify "
    "mq_open mq_timedreceive mq_timedsend mq_unlink msgctl msgget msgrcv msgsnd recvfrom recvmmsg "
    "recvmsg semctl semget semop semtimedop sendmmsg sendmsg sendto setsockopt shmat shmctl shmdt "
    "shmget shutdown "
    // What an init does, which reaches no further than the container's namespaces
    "chroot fsconfig fsmount fsopen fspick mount mount_setattr move_mount open_tree pivot_root "
    "reboot setdomainname sethostname setns umount2 unshare";

static const int families[] = {AF_UNIX, AF_INET, AF_INET6, AF_NETLINK};

static json_t *family_rule(const char *call, const char *action, const char *comparison, int family)
{
    return json_pack("{s:[s], s:s, s:[{s:i, s:s, s:i}]}", "names", call, "action", action, "args",
                     "index", 0, "op", comparison, "value", family);
}

#define ALLOW "SCMP_ACT_ALLOW"
#define REFUSE "SCMP_ACT_ERRNO"
#define GUARD "SCMP_ACT_NOTIFY"
#define SETID (S_ISUID | S_ISGID)
#define CREATING (O_CREAT | (O_TMPFILE & ~O_DIRECTORY))
#define NOT_NEW (MS_REMOUNT | MS_BIND | MS_MOVE)

// In a guarded container, these take the place of the list's plain entries. A call that meets none
// of its rules fails as if it were not listed. Each rule has one test, since libseccomp drops some
// that have two.
static const struct {
    const char *calls, *action;
    int argument, mask, value;
} guarded_rules[] = {
    {"chmod fchmod", ALLOW, 1, SETID, 0},
    {"chmod fchmod", GUARD, 1, S_ISUID, S_ISUID},
    {"chmod fchmod", GUARD, 1, SETID, S_ISGID},
    {"fchmodat", ALLOW, 2, SETID, 0},
    {"fchmodat", GUARD, 2, S_ISUID, S_ISUID},
    {"fchmodat", GUARD, 2, SETID, S_ISGID},
    {"creat", ALLOW, 1, SETID, 0},
    {"open", ALLOW, 2, SETID, 0},
    {"open", ALLOW, 1, CREATING, 0},
    {"openat", ALLOW, 3, SETID, 0},
    {"openat", ALLOW, 2, CREATING, 0},
    // Anyone may make the device 0:0, in these ways. S_IFBLK includes the bit of S_IFCHR.
    {"mknod", ALLOW, 1, SETID | S_IFCHR, 0},
    {"mknod", REFUSE, 1, S_IFCHR, S_IFCHR},
    {"mknodat", ALLOW, 2, SETID | S_IFCHR, 0},
    {"mknodat", REFUSE, 2, S_IFCHR, S_IFCHR},
    {"renameat2", ALLOW, 4, RENAME_WHITEOUT, 0},
    // Capabilities take 20 or 24 bytes.
    {"setxattr lsetxattr fsetxattr", ALLOW, 3, 16 | 3, 0},
    {"setxattr lsetxattr fsetxattr", ALLOW, 3, 1, 1},
    {"setxattr lsetxattr fsetxattr", ALLOW, 3, 3, 2},
    {"setxattr lsetxattr fsetxattr", GUARD, 3, 16 | 3, 16},
    {"mount", ALLOW, 3, MS_REMOUNT, MS_REMOUNT},
    {"mount", ALLOW, 3, MS_BIND, MS_BIND},
    {"mount", ALLOW, 3, MS_MOVE, MS_MOVE},
    {"mount", GUARD, 3, NOT_NEW, 0},
    // A listener of the guest's own could let the guard's calls go on.
    {"seccomp", ALLOW, 1, SECCOMP_FILTER_FLAG_NEW_LISTENER, 0},
    // Programs fall back from these to the calls above.
    {"fchmodat2 openat2 fsopen", NULL, 0, 0, 0},
};

static void guard_call(const char *call, size_t rule, json_t *allowed_names, json_t *rules)
{
    for (size_t i = 0; i < json_array_size(allowed_names); i++)
        if (str_equal(json_string_value(json_array_get(allowed_names, i)), call))
            json_array_remove(allowed_names, i);
    if (!guarded_rules[rule].action)
        return;
    json_t *test = json_pack("{s:i, s:s, s:i, s:i}", "index", guarded_rules[rule].argument, "op",
                             "SCMP_CMP_MASKED_EQ", "value", guarded_rules[rule].mask, "valueTwo",
                             guarded_rules[rule].value);
    json_array_append_new(rules, json_pack("{s:[s], s:s, s:[o]}", "names", call, "action",
                                           guarded_rules[rule].action, "args", test));
}

static void add_guard(json_t *allowed_names, json_t *rules)
{
    for (size_t i = 0; i < ARRAY_LEN(guarded_rules); i++) {
        autofree char *calls = xstrdup(guarded_rules[i].calls);
        for (char *rest = calls; rest;)
            guard_call(strsep(&rest, " "), i, allowed_names, rules);
    }
}

json_t *profile_seccomp(bool guarded)
{
    json_t *names = json_array();
    autofree char *words = xstrdup(allowed);
    for (char *rest = words; rest;)
        json_array_append_new(names, json_string(strsep(&rest, " ")));
    json_t *rules = json_pack("[{s:o, s:s}]", "names", names, "action", "SCMP_ACT_ALLOW");

    for (size_t i = 0; i < ARRAY_LEN(families); i++)
        json_array_append_new(rules,
                              family_rule("socket", "SCMP_ACT_ALLOW", "SCMP_CMP_EQ", families[i]));
    json_array_append_new(rules,
                          family_rule("socketpair", "SCMP_ACT_ALLOW", "SCMP_CMP_EQ", AF_UNIX));
    // The answer that programs expect when they probe for AF_VSOCK, AF_ALG and the like.
    json_t *absent = family_rule("socket", "SCMP_ACT_ERRNO", "SCMP_CMP_GT", AF_NETLINK);
    json_object_set_new(absent, "errnoRet", json_integer(EAFNOSUPPORT));
    json_array_append_new(rules, absent);

    if (guarded)
        add_guard(names, rules);
    return json_pack("{s:s, s:i, s:o, s:s*}", "defaultAction", "SCMP_ACT_ERRNO", "defaultErrnoRet",
                     ENOSYS, "syscalls", rules, "listenerPath", guarded ? GUARD_SOCKET : NULL);
}
