#include "base/daemon.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/os.h"
#include "base/text.h"

enum {
    KILL_WAIT_MS = 30000, // a killed process may still be waiting for its disk
    LOOK_AGAIN_MS = 50,
};

// The file needs no fsync: a host that loses it has lost the process too.
static bool write_pid_file(const char *path, pid_t pid, err_t *err)
{
    autofree char *birth = os_process_birth(pid);
    if (!birth)
        return err_errno(err, "cannot look at the new process %d", (int)pid);
    autofree char *line = xasprintf("%d %s\n", (int)pid, birth);
    autoclose int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    return (fd >= 0 && fd_write_all(fd, line, strlen(line))) ||
           err_errno(err, "cannot write %s", path);
}

bool daemon_start(const proc_spec_t *spec, const char *pid_file, err_t *err)
{
    autofree char *program = proc_find(spec->argv[0]);
    if (!program)
        return err_set(err, "%s is not installed", spec->argv[0]);
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot run %s", program);
    autoclose int gate = ends[0], opener = ends[1];

    proc_spec_t gated = *spec;
    int slot = 0;
    while (gated.fds[slot])
        slot++;
    assert(slot <= PROC_FDS_MAX);
    gated.fds[slot] = gate;
    autofree char *script = xasprintf("read -r _ <&%d && exec \"$@\" %d<&-", slot + 3, slot + 3);
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS("/bin/sh", "-c", script, "sh", program));
    strv_extend(&argv, spec->argv + 1);
    gated.argv = strv_view(&argv);

    pid_t pid = proc_spawn(&gated, err);
    if (pid < 0)
        return false;
    if (write_pid_file(pid_file, pid, err) &&
        (fd_write_all(opener, "\n", 1) || err_errno(err, "cannot run %s", program)))
        return true;
    kill(pid, SIGKILL);
    waitpid(pid, NULL, 0);
    return false;
}

// Returns the recorded birth, or NULL with errno set, to ESRCH if no process is named.
static char *read_pid_file(const char *path, pid_t *pid)
{
    err_t err;
    autobuf buf_t content = {0};
    if (!file_read(path, KIB, &content, &err)) {
        errno = errno == ENOENT || errno == ENOTDIR || errno == EFBIG ? ESRCH : errno;
        return NULL;
    }
    autofree char *line = buf_take(&content);
    char *birth = text_trim(line);
    int64_t number;
    if (!text_to_int(strsep(&birth, " "), 2, INT32_MAX, &number) || !birth) {
        errno = ESRCH;
        return NULL;
    }
    *pid = (pid_t)number;
    return xstrdup(birth);
}

bool daemon_find(const char *pid_file, daemon_t *found)
{
    *found = (daemon_t){.exit_fd = -1};
    autofree char *recorded = read_pid_file(pid_file, &found->pid);
    if (!recorded)
        return errno != ESRCH;
    // Taking the descriptor first ties the check to the process that it names.
    autoclose int watch = os_process_watch(found->pid);
    autofree char *birth = watch < 0 ? NULL : os_process_birth(found->pid);
    if (!birth)
        return errno != ESRCH;
    if (str_equal(birth, recorded))
        found->exit_fd = fd_take(&watch);
    return found->exit_fd >= 0;
}

static bool await_exit(const daemon_t *daemon, int64_t timeout_ms)
{
    int64_t deadline = clock_steady_ms() + timeout_ms;
    struct pollfd wait = {daemon->exit_fd, POLLIN, 0};
    int ready;
    while ((ready = poll(&wait, 1, clock_ms_until(deadline))) < 0 && errno == EINTR)
        continue;
    return ready > 0;
}

bool daemon_wait(const char *pid_file, int64_t timeout_ms)
{
    int64_t deadline = clock_steady_ms() + timeout_ms;
    for (daemon_t daemon; daemon_find(pid_file, &daemon); poll(NULL, 0, LOOK_AGAIN_MS)) {
        autoclose int exit_fd = daemon.exit_fd;
        if (exit_fd >= 0)
            return await_exit(&daemon, clock_ms_until(deadline));
        if (clock_ms_until(deadline) == 0)
            return false;
    }
    return true;
}

bool daemon_end(const char *pid_file, int64_t grace_ms, err_t *err)
{
    daemon_t daemon;
    if (daemon_find(pid_file, &daemon)) {
        if (daemon.exit_fd < 0)
            return err_errno(err, "cannot look at the process in %s", pid_file);
        os_process_signal(daemon.exit_fd, daemon.pid, SIGTERM);
        bool exited = await_exit(&daemon, grace_ms);
        if (!exited) {
            os_process_signal(daemon.exit_fd, daemon.pid, SIGKILL);
            exited = await_exit(&daemon, KILL_WAIT_MS);
        }
        fd_close(&daemon.exit_fd);
        if (!exited)
            return err_set(err, "process %d (%s) survives SIGKILL", (int)daemon.pid, pid_file);
    }
    if (daemon.pid)
        waitpid(daemon.pid, NULL, WNOHANG);
    return unlink(pid_file) == 0 || errno == ENOENT || err_errno(err, "cannot remove %s", pid_file);
}
