#include "agent/process.h"

#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"

// The kernel's fixed number for its first user namespace.
#define FIRST_USER_NAMESPACE 0xEFFFFFFDU

bool process_shares_kernel(void)
{
    struct stat space;
    return stat("/proc/self/ns/user", &space) == 0 && space.st_ino != FIRST_USER_NAMESPACE;
}

pid_t process_fork(void)
{
    sigset_t before;
    sigprocmask(SIG_SETMASK, NULL, &before);
    process_block_signals();
    pid_t pid = fork();
    if (pid != 0)
        sigprocmask(SIG_SETMASK, &before, NULL);
    return pid;
}

void process_block_signals(void)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, NULL);
}

void process_reset_signals(void)
{
    // glibc refuses to touch its own two signals, which posix_spawn() leaves ignored. On every
    // architecture, the kernel takes zeroes for the default action.
    static const uint64_t default_action[8];
    for (int number = 1; number < NSIG; number++)
        syscall(SYS_rt_sigaction, number, default_action, NULL, NSIG / 8);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
}

void process_close_others(int kept)
{
    for (int fd = 3; fd < kept; fd++)
        close(fd);
    closefrom(kept < 3 ? 3 : kept + 1);
}

void process_shield_from_oom(bool shielded)
{
    const char *score = shielded ? "-1000" : "0";
    autoclose int fd = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);
    if (fd >= 0)
        fd_write_all(fd, score, strlen(score));
}

bool process_outlive_children(int64_t timeout_ms)
{
    int64_t deadline_ms = clock_steady_ms() + timeout_ms;
    sigset_t child;
    sigemptyset(&child);
    sigaddset(&child, SIGCHLD);
    for (pid_t reaped; (reaped = waitpid(-1, NULL, WNOHANG)) >= 0;) {
        long left_ms = clock_ms_until(deadline_ms);
        if (left_ms == 0)
            return false;
        if (reaped == 0)
            sigtimedwait(&child, NULL,
                         &(struct timespec){left_ms / 1000, left_ms % 1000 * 1000000});
    }
    return true;
}

int process_exit_code(int status)
{
    return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

// The mode comes last, since a write clears the setuid bit.
bool process_copy_program(const char *path, mode_t mode)
{
    autoclose int from = open("/proc/self/exe", O_RDONLY | O_CLOEXEC);
    autoclose int to = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0700);
    ssize_t count = -1;
    while (from >= 0 && to >= 0 && (count = sendfile(to, from, NULL, GIB)) > 0)
        continue;
    return count == 0 && fchmod(to, mode) == 0;
}
