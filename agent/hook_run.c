#include "agent/hook_run.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/process.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"

#define CHUNK (64 * KIB)
// A log that reaches this starts again, so that a daemon cannot fill the disk.
#define LOG_MAX (16 * MIB)

enum {
    GRACE_MS = 2000, // from SIGTERM to SIGKILL, and from there to giving up
    KILL_ROUND_MS = 20,
    NOT_STARTED = 126,
};

static void emit(int log, bool shown, const char *bytes, size_t length)
{
    if (log >= 0 && (lseek(log, 0, SEEK_END) < (off_t)LOG_MAX || ftruncate(log, 0) == 0))
        fd_write_all(log, bytes, length);
    if (shown)
        fd_write_all(STDOUT_FILENO, bytes, length);
}

void hook_say(int log, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *line = xasprintf("shed: %s\n", text);
    emit(log, true, line, strlen(line));
}

// Copies one piece, and closes `*output` at its end.
static size_t copy(const hook_run_t *run, int *output)
{
    char chunk[CHUNK];
    ssize_t count = read(*output, chunk, sizeof chunk);
    if (count <= 0) {
        fd_close(output);
        return 0;
    }
    emit(run->log, run->shown, chunk, (size_t)count);
    return (size_t)count;
}

static _Noreturn void become_program(const hook_run_t *run, int output)
{
    const account_t *account = run->account;
    setsid();
    dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
    dup2(output, STDOUT_FILENO);
    dup2(output, STDERR_FILENO);
    // Only its owner can reopen the pipe as /dev/stdout.
    if (fchown(output, account->uid, (gid_t)-1) != 0 || !account_become(account) ||
        chdir(run->folder) != 0) {
        hook_say(-1, "cannot enter %s as %s: %s", run->folder, account->name, strerror(errno));
    } else {
        process_reset_signals();
        run->execute(run->argument);
    }
    _exit(NOT_STARTED);
}

// Returns the exit code, or -1 at the deadline.
static int follow(const hook_run_t *run, pid_t pid, int *output)
{
    sigset_t exits;
    sigemptyset(&exits);
    sigaddset(&exits, SIGCHLD);
    autoclose int exited = signalfd(-1, &exits, SFD_NONBLOCK | SFD_CLOEXEC);
    for (int64_t deadline = clock_steady_ms() + run->timeout_ms; clock_ms_until(deadline) > 0;) {
        struct pollfd waits[] = {{*output, POLLIN, 0}, {exited, POLLIN, 0}};
        poll(waits, ARRAY_LEN(waits), clock_ms_until(deadline));
        if (waits[0].revents)
            copy(run, output);
        struct signalfd_siginfo cause;
        if (read(exited, &cause, sizeof cause) < 0)
            continue;
        int status;
        for (pid_t ended; (ended = waitpid(-1, &status, WNOHANG)) > 0;)
            if (ended == pid)
                return process_exit_code(status);
    }
    return -1;
}

static bool is_child(const char *pid)
{
    autofree char *path = xasprintf("/proc/%s/stat", pid);
    autobuf buf_t stat = {0};
    // "PID (NAME) STATE PARENT ...", where the name may hold anything.
    const char *rest =
        file_read(path, 4 * KIB, &stat, &(err_t){0}) ? strrchr(buf_data(&stat), ')') : NULL;
    return rest && strlen(rest) > strlen(") S ") &&
           strtol(rest + strlen(") S "), NULL, 10) == getpid();
}

static void signal_children(int number)
{
    autostrv strv_t names = {0};
    dir_list("/proc", &names, &(err_t){0});
    for (size_t i = 0; i < names.count; i++) {
        int64_t pid;
        if (text_to_int(names.items[i], 2, INT32_MAX, &pid) && is_child(names.items[i]) &&
            kill((pid_t)-pid, number) != 0)
            kill((pid_t)pid, number);
    }
}

// Orphans become our children, so ending children until none is left ends every descendant.
static void end_descendants(void)
{
    signal_children(SIGTERM);
    bool ended = process_outlive_children(GRACE_MS);
    for (int64_t deadline = clock_steady_ms() + GRACE_MS; !ended && clock_ms_until(deadline) > 0;) {
        signal_children(SIGKILL);
        ended = process_outlive_children(KILL_ROUND_MS);
    }
}

// Copies what has been written so far, and leaves anything later to a process of its own.
static void hand_over(const hook_run_t *run, int *output)
{
    int waiting = 0;
    if (*output >= 0)
        ioctl(*output, FIONREAD, &waiting);
    for (size_t copied = 0; *output >= 0 && copied < (size_t)waiting;)
        copied += copy(run, output);
    struct pollfd state = {*output, POLLIN, 0};
    if (*output < 0 || (poll(&state, 1, 0) > 0 && state.revents == POLLHUP) || fork() != 0)
        return;
    setsid();
    prctl(PR_SET_NAME, "shed-hook-log");
    close(STDIN_FILENO);
    close(STDOUT_FILENO);
    close(STDERR_FILENO);
    process_reset_signals();
    while (*output >= 0)
        copy(&(hook_run_t){.log = run->log}, output);
    _exit(0);
}

int hook_run(const hook_run_t *run)
{
    // The program runs to its end or its deadline even if the server hangs up.
    process_block_signals();
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    int ends[2];
    pid_t pid = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (pid < 0) {
        hook_say(run->log, "cannot start a process: %s", strerror(errno));
        return NOT_STARTED;
    }
    if (pid == 0)
        become_program(run, ends[1]);
    close(ends[1]);
    autoclose int output = ends[0];
    int code = follow(run, pid, &output);
    if (code < 0)
        end_descendants();
    hand_over(run, &output);
    return code;
}
