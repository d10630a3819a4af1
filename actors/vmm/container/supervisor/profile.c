// An allowlist. What it leaves out fails with ENOSYS, so that programs use their fallbacks: the
// calls that act on the whole host (modules, clocks, swap, the kernel's log, keyrings), and those
// with a record of exploits (bpf, perf_event_open, userfaultfd, io_uring).
//
// io_uring and the 32-bit socketcall can also make sockets where no filter sees the family. That is
// why only the host's own architecture is allowed.
#include "actors/vmm/container/supervisor/profile.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>

#include "base/mem.h"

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

json_t *profile_seccomp(void)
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

    return json_pack("{s:s, s:i, s:o}", "defaultAction", "SCMP_ACT_ERRNO", "defaultErrnoRet",
                     ENOSYS, "syscalls", rules);
}
