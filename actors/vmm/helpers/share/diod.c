#include "actors/vmm/helpers/share/diod.h"

#include <errno.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/vmm/helpers/share/cell.h"
#include "actors/vmm/helpers/share/ninep.h"
#include "base/log.h"
#include "base/strv.h"

// It queues every request that it is sent, and allocates whatever an attribute is said to need.
#define MEMORY_MAX (1024 * MIB)

// clang-format off
static const char *const allowed_calls[] = {
    // To be loaded and to run. Once the cell is sealed, there is no file that it may execute.
    "execve", "arch_prctl", "set_tid_address", "set_robust_list", "rseq", "prlimit64", "prctl",
    "brk", "mmap", "mprotect", "munmap", "mremap", "madvise", "futex", "getrandom", "sched_yield",
    "rt_sigaction", "rt_sigprocmask", "rt_sigreturn", "restart_syscall", "poll", "ppoll", "tgkill",
    "clock_gettime", "gettimeofday", "time", "clock_nanosleep", "nanosleep", "uname", "umask",
    "getpid", "gettid", "getuid", "geteuid", "getgid", "getegid", "exit", "exit_group",
    // To serve files, within what the cell's own filter allows.
    "open", "openat", "close", "read", "write", "writev", "pread64", "pwrite64", "lseek", "fcntl",
    "stat", "lstat", "fstat", "newfstatat", "statx", "statfs", "access", "faccessat", "getdents64",
    "mkdir", "mkdirat", "rmdir", "unlink", "unlinkat", "rename", "renameat", "renameat2", "link",
    "linkat", "symlink", "symlinkat", "readlink", "readlinkat", "mknod", "mknodat", "chmod",
    "fchmod", "fchmodat", "lchown", "fchown", "fchownat", "truncate", "ftruncate", "utimensat",
    "fsync", "fdatasync", "flock", "lgetxattr", "llistxattr", "fgetxattr", "flistxattr",
};
// clang-format on

// Programs that copy attributes carry on after this error, and not all do after ENOSYS.
static const int unsupported_calls[] = {SCMP_SYS(lsetxattr), SCMP_SYS(fsetxattr),
                                        SCMP_SYS(lremovexattr), SCMP_SYS(fremovexattr)};

static bool load_filter(err_t *err)
{
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
    bool done =
        filter && seccomp_rule_add(filter, SCMP_ACT_ALLOW, SCMP_SYS(clone), 1,
                                   SCMP_A0(SCMP_CMP_MASKED_EQ, CLONE_THREAD, CLONE_THREAD)) == 0;
    for (size_t i = 0; done && i < ARRAY_LEN(allowed_calls); i++)
        done = seccomp_rule_add(filter, SCMP_ACT_ALLOW,
                                seccomp_syscall_resolve_name(allowed_calls[i]), 0) == 0;
    for (size_t i = 0; done && i < ARRAY_LEN(unsupported_calls); i++)
        done = seccomp_rule_add(filter, SCMP_ACT_ERRNO(EOPNOTSUPP), unsupported_calls[i], 0) == 0;
    done = done && seccomp_load(filter) == 0;
    seccomp_release(filter);
    return done || err_set(err, "cannot load diod's seccomp filter");
}

static void execute(const char *program, int link, err_t *err)
{
    // No authentication, user database or config file. These letters suit 1.0 and 1.1.
    const char *const *argv = STRINGS(program, "-f", "-n", "-N", "-c", "/dev/null", "-r", "0", "-w",
                                      "0", "-t", "8", "-e", "/");
    if (dup2(link, STDIN_FILENO) < 0 || close_range(STDERR_FILENO + 1, ~0U, 0) != 0) {
        err_errno(err, "cannot connect to %s", program);
    } else if (cell_keep_file_powers(err) && load_filter(err)) {
        // Last, as a sanitized process is over the limit. A core would land in the directory.
        if (setrlimit(RLIMIT_DATA, &(struct rlimit){MEMORY_MAX, MEMORY_MAX}) == 0 &&
            setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0)
            execve(program, (char *const *)argv, (char *const[]){NULL});
        err_errno(err, "cannot run %s", program);
    }
}

// Once it answers, it has loaded its libraries and needs the host's files no more.
int diod_start(const char *program, err_t *err)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) {
        err_errno(err, "cannot make a socket for diod");
        return -1;
    }
    autoclose int ours = ends[0];
    pid_t child = fork();
    if (child == 0) {
        execute(program, ends[1], err);
        log_error("%s", err->text);
        _exit(1);
    }
    if (child < 0)
        err_errno(err, "cannot run %s", program);
    close(ends[1]);
    return child > 0 && ninep_greet(ours, err) && cell_seal(err) ? fd_take(&ours) : -1;
}
