#include "agent/command.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <termios.h>
#include <unistd.h>

#include "agent/account.h"
#include "agent/environment.h"
#include "agent/process.h"
#include "base/file.h"
#include "base/sock.h"

// The new process's ends of its streams.
typedef struct {
    int standard[3];
    int complaints; // -1 if the host does not want them
} ends_t;

static void ends_close(ends_t *ends)
{
    for (size_t i = 0; i < ARRAY_LEN(ends->standard); i++)
        fd_close(&ends->standard[i]);
    fd_close(&ends->complaints);
}

static bool open_pipe(int *reader, int *writer, err_t *err)
{
    int fds[2];
    if (pipe2(fds, O_CLOEXEC) != 0)
        return err_errno(err, "cannot make a pipe");
    *reader = fds[0];
    *writer = fds[1];
    return true;
}

static bool duplicate(int fd, int *copy, err_t *err)
{
    *copy = fcntl(fd, F_DUPFD_CLOEXEC, 3);
    return *copy >= 0 || err_errno(err, "cannot copy a descriptor");
}

// Merged output shares one pipe, which keeps it in the order it was written.
static bool open_pipes(command_t *command, ends_t *ends, err_t *err)
{
    return open_pipe(&ends->standard[0], &command->input, err) &&
           open_pipe(&command->output, &ends->standard[1], err) &&
           duplicate(ends->complaints >= 0 ? ends->complaints : ends->standard[1],
                     &ends->standard[2], err);
}

static bool open_terminal(const exec_request_t *request, command_t *command, ends_t *ends,
                          err_t *err)
{
    const int flags = O_RDWR | O_NOCTTY | O_CLOEXEC;
    command->output = posix_openpt(flags);
    if (command->output < 0 || unlockpt(command->output) != 0 ||
        (command->terminal = ioctl(command->output, TIOCGPTPEER, flags)) < 0)
        return err_errno(err, "cannot open a terminal");
    if (request->rows && request->cols)
        ioctl(command->output, TIOCSWINSZ,
              &(struct winsize){.ws_row = request->rows, .ws_col = request->cols});
    struct termios modes;
    if (tcgetattr(command->terminal, &modes) == 0) {
        modes.c_iflag |= IUTF8;
        tcsetattr(command->terminal, TCSANOW, &modes);
    }
    for (size_t i = 0; i < ARRAY_LEN(ends->standard); i++)
        if (!duplicate(command->terminal, &ends->standard[i], err))
            return false;
    return duplicate(command->output, &command->input, err);
}

// The functions from here to run() run in the new process.

static bool attach(const ends_t *ends, bool tty, err_t *err)
{
    setsid();
    for (int fd = 0; fd < 3; fd++)
        if (dup2(ends->standard[fd], fd) < 0)
            return err_errno(err, "cannot attach the standard streams");
    // Other sessions' pipes must be able to end while this process waits for a disk.
    process_close_others(ends->complaints);
    return !tty || ioctl(STDIN_FILENO, TIOCSCTTY, 0) == 0 ||
           err_errno(err, "cannot take the terminal");
}

static void set_limits(void)
{
    umask(0022);
    // Programs that use select(2) break above this; the others raise it themselves.
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0 && files.rlim_cur > FD_SETSIZE)
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){FD_SETSIZE, files.rlim_max});
}

static bool become(const account_t *account, bool stay_root, err_t *err)
{
    process_shield_from_oom(false);
    if (stay_root)
        return true;
    // Only their owner can reopen the streams as /dev/stdout or /dev/pts/N.
    for (int fd = 0; fd < 3; fd++)
        if (fchown(fd, account->uid, (gid_t)-1) != 0)
            return err_errno(err, "cannot give the standard streams to %s", account->name);
    return account_become(account) || err_errno(err, "cannot become the user %s", account->name);
}

// A project's folder is gone after a reset, or once its user removes it.
static bool enter(const char *folder, const char *home, err_t *err)
{
    if (chdir(folder) == 0)
        return true;
    if (errno != ENOENT && errno != ENOTDIR)
        return err_errno(err, "cannot enter %s", folder);
    bool in_home = str_starts(folder, home) && folder[strlen(home)] == '/';
    return (in_home && chdir(home) == 0) || chdir("/") == 0 || err_errno(err, "cannot enter /");
}

static void execute(const strv_t *cmd, err_t *err)
{
    char **argv = cmd->count ? cmd->items : (char *[]){"/bin/bash", "--login", NULL};
    execvp(argv[0], argv);
    if (errno == ENOENT && cmd->count == 0) {
        execl("/bin/sh", "/bin/sh", "-l", NULL);
    } else if (errno == ENOENT && str_equal(argv[0], "bash") && str_equal(argv[1], "-lc")) {
        argv[0] = "/bin/sh";
        execv(argv[0], argv);
    }
    err_errno(err, "cannot run '%s'", argv[0]);
}

static void complain(const exec_request_t *request, const ends_t *ends, const err_t *err)
{
    autofree char *line = command_complaint(request, err);
    if (ends->complaints >= 0)
        fd_write_all(ends->complaints, line, strlen(line));
}

static _Noreturn void run(const settings_t *settings, const exec_request_t *request,
                          const ends_t *ends)
{
    err_t err;
    account_t account;
    if (attach(ends, request->tty, &err) &&
        account_load(settings->etc, settings->guest ? GUEST_USER : NULL, &account, &err)) {
        set_limits();
        if (!environment_apply(settings->etc, &account, &request->env, &err))
            complain(request, ends, &err);
        if ((!settings->guest || become(&account, request->root, &err)) &&
            enter(str_empty(request->working_dir) ? account.home : request->working_dir,
                  account.home, &err)) {
            process_reset_signals();
            execute(&request->cmd, &err);
        }
    }
    complain(request, ends, &err);
    _exit(COMMAND_NOT_STARTED);
}

bool command_start(const settings_t *settings, const exec_request_t *request, command_t *command,
                   err_t *err)
{
    __attribute__((cleanup(ends_close))) ends_t ends = {{-1, -1, -1}, -1};
    *command = COMMAND_NONE;
    if (request->split_stderr && !open_pipe(&command->errors, &ends.complaints, err))
        return false;
    if (!(request->tty ? open_terminal(request, command, &ends, err)
                       : open_pipes(command, &ends, err)))
        return false;
    command->pid = process_fork();
    if (command->pid < 0)
        return err_errno(err, "cannot start a process");
    if (command->pid == 0)
        run(settings, request, &ends);
    fd_set_nonblocking(command->input, true);
    fd_set_nonblocking(command->output, true);
    if (command->errors >= 0)
        fd_set_nonblocking(command->errors, true);
    return true;
}

char *command_complaint(const exec_request_t *request, const err_t *err)
{
    return xasprintf("shed-agent: %s%s", err->text, request->tty ? "\r\n" : "\n");
}

void command_hang_up(const command_t *command, bool reaped)
{
    // A group keeps its number from being reused, so a new process with it means the group is gone.
    if (reaped && kill(command->pid, 0) == 0)
        return;
    // A process that has only just been forked has no group of its own yet.
    if (kill(-command->pid, SIGHUP) == 0)
        kill(-command->pid, SIGCONT);
    else if (!reaped)
        kill(command->pid, SIGHUP);
}
