#include "agent/keeper.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/power.h"
#include "agent/process.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/strv.h"

enum {
    RESTART_MS = 1000,      // the least time from one start of the agent to the next
    OPEN_FILES_MAX = 524288 // as systemd gives its services; the kernel's own is 4096
};

static pid_t start_agent(const char *program, const listeners_t *listeners)
{
    pid_t pid = fork();
    if (pid != 0)
        return pid;
    strv_t argv = {0};
    strv_extend(&argv, STRINGS("shed-agent", "serve", "--guest"));
    for (size_t i = 0; i < listeners->count; i++) {
        fcntl(listeners->items[i].fd, F_SETFD, 0);
        strv_add(&argv, "--listen-fd");
        strv_addf(&argv, "%d=%d", listeners->items[i].port, listeners->items[i].fd);
    }
    // What the kernel puts in the environment is no use to commands.
    char *const environment[] = {NULL};
    execve(program, argv.items, environment);
    // The copy may have been deleted, but the file that we run from is still there.
    execve("/proc/self/exe", argv.items, environment);
    log_error("cannot run %s: %s", program, strerror(errno));
    _exit(1);
}

// Returns when process 1 has begun to end all processes. Nobody else's SIGTERM counts.
static void supervise(const char *program, const listeners_t *listeners)
{
    sigset_t awaited;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGCHLD);
    sigaddset(&awaited, SIGTERM);
    int64_t next_start_ms = 0;
    for (pid_t agent = -1;;) {
        if (agent < 0 && clock_ms_until(next_start_ms) == 0) {
            next_start_ms = clock_steady_ms() + RESTART_MS;
            agent = start_agent(program, listeners);
        }
        long wait_ms = clock_ms_until(next_start_ms);
        struct timespec pause = {wait_ms / 1000, wait_ms % 1000 * 1000000};
        siginfo_t cause;
        if (sigtimedwait(&awaited, &cause, agent < 0 ? &pause : NULL) == SIGTERM &&
            cause.si_pid == 1)
            return;
        int status;
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
            if (ended != agent)
                continue;
            agent = -1;
            if (status != 0)
                log_warn("the agent ended with wait status %d; starting it again", status);
        }
    }
}

static _Noreturn void keep(const char *program, const listeners_t *listeners)
{
    setsid();
    prctl(PR_SET_NAME, "shed-keeper");
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    process_shield_from_oom(true);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){OPEN_FILES_MAX, OPEN_FILES_MAX});
    supervise(program, listeners);
    // Every service has stopped by now, and systemd would wait 90 s for what is left.
    if (!process_outlive_children(POWER_GRACE_MS))
        kill(-1, SIGKILL);
    _exit(0);
}

bool keeper_start(const char *program, listeners_t *listeners, err_t *err)
{
    pid_t pid = process_fork();
    if (pid == 0)
        keep(program, listeners);
    for (size_t i = 0; i < listeners->count; i++)
        fd_close(&listeners->items[i].fd);
    return pid > 0 || err_errno(err, "cannot start the agent");
}
