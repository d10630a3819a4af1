#include "base/proc.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/os.h"
#include "base/sock.h"
#include "base/text.h"

enum {
    FIRST_EXTRA_FD = 3,
    CHILD_FDS = FIRST_EXTRA_FD + PROC_FDS_MAX + 1,
    OUTPUT_KEPT = 64 * 1024,
    OUTPUT_QUOTED = 1500, // in an error
    TICK_MS = 100,
    GRACE_MS = 5000, // from SIGTERM to SIGKILL
};

static char *executable_in(const char *folder, const char *name)
{
    char *path = path_join(folder, name);
    struct stat status;
    if (stat(path, &status) != 0 || !S_ISREG(status.st_mode) || access(path, X_OK) != 0)
        free_at(&path);
    return path;
}

char *proc_find(const char *name)
{
    if (strchr(name, '/'))
        return access(name, X_OK) == 0 ? path_absolute(name) : NULL;
    const char *path = getenv("PATH");
    // Homebrew keeps mkfs.ext4 off PATH, and launchd leaves Homebrew off it.
    autofree char *folders = xasprintf("%s:/usr/local/sbin:/usr/sbin:/sbin:/opt/homebrew/bin:"
                                       "/opt/homebrew/opt/e2fsprogs/sbin",
                                       path ? path : "/usr/bin:/bin");
    char *found = NULL;
    for (char *rest = folders; rest && !found;) {
        const char *folder = strsep(&rest, ":");
        if (folder[0] == '/')
            found = executable_in(folder, name);
    }
    return found;
}

char *proc_find_own(const char *name, err_t *err)
{
    autofree char *self = os_self_path();
    autofree char *bin = path_parent(self);
    autofree char *libexec = path_join(bin, "../libexec/shed");
    char *found = executable_in(bin, name);
    if (!found && !(found = executable_in(libexec, name)))
        err_set(err, "%s is missing from %s; build or install shed again", name, bin);
    return found;
}

// Copies each descriptor above every target first, so that no dup2 overwrites a later one's source.
static int place_descriptors(const proc_spec_t *spec, posix_spawn_file_actions_t *actions,
                             posix_spawnattr_t *attributes, int copies[CHILD_FDS])
{
    int sources[CHILD_FDS] = {spec->input, spec->output,
                              spec->errors ? spec->errors : spec->output};
    int count = FIRST_EXTRA_FD;
    for (const int *fd = spec->fds; *fd && count < CHILD_FDS; fd++)
        sources[count++] = *fd;
    for (int target = 0; target < count; target++) {
        if (sources[target] == 0) {
            posix_spawn_file_actions_addopen(actions, target, "/dev/null", O_RDWR, 0);
            continue;
        }
        copies[target] = fcntl(sources[target], F_DUPFD_CLOEXEC, CHILD_FDS);
        if (copies[target] < 0)
            return errno;
        posix_spawn_file_actions_adddup2(actions, copies[target], target);
    }
    return os_spawn_close_from(actions, attributes, count);
}

pid_t proc_spawn(const proc_spec_t *spec, err_t *err)
{
    autofree char *program = proc_find(spec->argv[0]);
    if (!program) {
        err_set(err, "%s is not installed", spec->argv[0]);
        return -1;
    }
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    if (spec->cwd)
        posix_spawn_file_actions_addchdir_np(&actions, spec->cwd);
    int copies[CHILD_FDS];
    memset(copies, -1, sizeof copies);

    pid_t pid = -1;
    int failure = place_descriptors(spec, &actions, &attributes, copies);
    if (!failure)
        failure = posix_spawn(&pid, program, &actions, &attributes, (char *const *)spec->argv,
                              spec->env ? (char *const *)spec->env : environ);

    for (size_t i = 0; i < CHILD_FDS; i++)
        fd_close(&copies[i]);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    if (failure) {
        errno = failure;
        err_errno(err, "cannot run %s", program);
        return -1;
    }
    return pid;
}

// Reads one piece of a child's output. Returns false when there is none for now.
static bool read_output(int *fd, const proc_watch_t *watch, buf_t *kept, buf_t *partial)
{
    size_t before = buf_len(kept);
    ssize_t count = *fd < 0 ? 0 : buf_read(kept, *fd, OUTPUT_KEPT);
    if (count <= 0) {
        if (!io_would_block(count))
            fd_close(fd);
        return false;
    }
    if (watch->on_line) {
        buf_append(partial, buf_data(kept) + before, (size_t)count);
        if (buf_len(partial) > 2 * (size_t)OUTPUT_KEPT)
            buf_puts(partial, "\n");
        for (char *line; (line = buf_take_line(partial)); free(line))
            watch->on_line(watch->context, line);
    }
    if (buf_len(kept) > OUTPUT_KEPT)
        buf_consume(kept, buf_len(kept) - OUTPUT_KEPT);
    return true;
}

// Follows a child until it exits. Returns why it was ended, or NULL if it ended by itself.
static const char *follow(pid_t pid, int *output, const proc_watch_t *watch, buf_t *kept)
{
    autoclose int exited = os_process_watch(pid);
    autobuf buf_t partial = {0};
    int64_t deadline = clock_steady_ms() + watch->timeout_ms;
    const char *ended = NULL;
    for (siginfo_t state = {0};
         waitid(P_PID, (id_t)pid, &state, WEXITED | WNOHANG | WNOWAIT) == 0 && !state.si_pid;) {
        bool late = clock_ms_until(deadline) == 0;
        if (ended && late) {
            kill(-pid, SIGKILL);
        } else if (!ended && (late || (watch->cancelled && watch->cancelled(watch->context)))) {
            ended = late ? "ran out of time" : "was cancelled";
            deadline = clock_steady_ms() + GRACE_MS;
            kill(-pid, SIGTERM);
        }
        struct pollfd waits[] = {{*output, POLLIN, 0}, {exited, POLLIN, 0}};
        poll(waits, ARRAY_LEN(waits), TICK_MS);
        read_output(output, watch, kept, &partial);
    }
    if (ended)
        kill(-pid, SIGKILL);
    // One read empties the pipe; more could only come from a process that the child left behind.
    read_output(output, watch, kept, &partial);
    if (buf_len(&partial) && watch->on_line)
        watch->on_line(watch->context, buf_data(&partial));
    return ended;
}

bool proc_run(const proc_spec_t *spec, const proc_watch_t *watch, err_t *err)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot run %s", spec->argv[0]);
    autoclose int output = ends[0];
    fd_set_nonblocking(output, true);
    proc_spec_t piped = *spec;
    piped.output = ends[1];
    pid_t pid = proc_spawn(&piped, err);
    close(ends[1]);
    if (pid < 0)
        return false;

    autobuf buf_t kept = {0};
    const char *ended = follow(pid, &output, watch, &kept);
    int status = -1;
    while (waitpid(pid, &status, 0) < 0 && errno == EINTR)
        continue;
    if (watch->output)
        buf_append(watch->output, buf_data(&kept), buf_len(&kept));
    if (ended)
        return err_set(err, "%s %s", spec->argv[0], ended);
    if (status == 0)
        return true;
    if (buf_len(&kept) > OUTPUT_QUOTED)
        buf_consume(&kept, buf_len(&kept) - OUTPUT_QUOTED);
    autofree char *last = buf_take(&kept);
    const char *said = text_trim(last);
    return err_set(err, "%s %s %d%s%s", spec->argv[0],
                   WIFEXITED(status) ? "failed with status" : "was killed by signal",
                   WIFEXITED(status) ? WEXITSTATUS(status) : WTERMSIG(status), *said ? ": " : "",
                   said);
}
