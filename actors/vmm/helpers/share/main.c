// shed-share: runs virtiofsd or diod for one directory in a cell (cell.h), and lasts as long as it.
#include <fcntl.h>
#include <grp.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "actors/vmm/helpers/share/cell.h"
#include "actors/vmm/helpers/share/diod.h"
#include "actors/vmm/helpers/share/ninep.h"
#include "actors/vmm/helpers/share/owner.h"
#include "base/args.h"
#include "base/log.h"
#include "base/proc.h"

#define DROPPED "-chown:-fsetid:-setgid:-setuid:-mknod:-setfcap"

enum {
    LISTENER_FD = 3,
    OPEN_FILES_WANTED = 1000000, // virtiofsd holds one for each file that the guest remembers
    VERSION_TIMEOUT_MS = 30000,
};

typedef struct {
    bool readonly;
    owner_t owner;
    const char *program;
    const char *guest; // its address, if the program is diod
} plan_t;

// QEMU's virtiofsd, in C, and its successor in Rust spell their options differently. The first
// cannot even print its version outside the cell, for a user who is in several groups.
static bool write_command(const char *program, strv_t *argv, err_t *err)
{
    autobuf buf_t said = {0};
    if (!proc_run(&(proc_spec_t){.argv = STRINGS(program, "--version")},
                  &(proc_watch_t){.timeout_ms = VERSION_TIMEOUT_MS, .output = &said}, err))
        return false;
    strv_extend(argv, STRINGS(program, "--fd=3", "--rlimit-nofile=0"));
    if (strstr(buf_data(&said), "QEMU"))
        strv_extend(argv, STRINGS("-osource=" CELL_SOURCE ",cache=auto,timeout=0.1,log_level=warn,"
                                  "modcaps=" DROPPED));
    else
        strv_extend(argv, STRINGS("--cache=auto", "--log-level=warn", "--inode-file-handles=never",
                                  "--shared-dir", CELL_SOURCE));
    return true;
}

static void raise_open_files(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0 &&
        (limit.rlim_max >= OPEN_FILES_WANTED ||
         setrlimit(RLIMIT_NOFILE, &(struct rlimit){OPEN_FILES_WANTED, OPEN_FILES_WANTED}) != 0))
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max});
}

static bool serve_9p(const plan_t *plan, err_t *err)
{
    // Or the C library would look for the time zone among the guest's files.
    setenv("TZ", "UTC0", 1);
    tzset();
    autoclose int server = diod_start(plan->program, err);
    if (server >= 0)
        ninep_relay(LISTENER_FD, plan->guest, server, err);
    return false;
}

// `parent` gets a byte once the ids are mapped, and closes when the parent ends.
static bool serve(const plan_t *plan, int parent, err_t *err)
{
    char mapped;
    if (read(parent, &mapped, 1) != 1)
        return err_set(err, "its owner was not mapped");
    autostrv strv_t argv = {0};
    if (!cell_enter(plan->readonly, owner_is_privileged(&plan->owner), err) ||
        (!plan->guest && !write_command(plan->program, &argv, err)))
        return false;
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || poll(&(struct pollfd){parent, POLLIN, 0}, 1, 0))
        return err_set(err, "shed-share has ended");
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    if (plan->guest)
        return serve_9p(plan, err);
    // The server's environment may hold secrets.
    execve(plan->program, argv.items, (char *const[]){NULL});
    return err_errno(err, "cannot run %s", plan->program);
}

static bool await_exit(pid_t child, const sigset_t *awaited, err_t *err)
{
    int status = 0;
    bool told = false;
    while (waitpid(child, &status, WNOHANG) == 0)
        if (sigwaitinfo(awaited, NULL) == SIGTERM)
            told = kill(child, SIGKILL) == 0;
    return told || status == 0 || err_set(err, "its file server ended with wait status %d", status);
}

// Only the working directory is carried into a new mount namespace, so the source goes that way.
static bool supervise(const plan_t *plan, int source, err_t *err)
{
    sigset_t awaited;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGCHLD);
    sigaddset(&awaited, SIGTERM);
    sigprocmask(SIG_BLOCK, &awaited, NULL);
    autoclose int home = open(".", O_PATH | O_CLOEXEC);
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0 || fchdir(source) != 0)
        return err_errno(err, "cannot enter it");
    autoclose int ours = ends[0], theirs = ends[1];
    const unsigned long spaces = CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWNET;
    pid_t child = (pid_t)syscall(SYS_clone, spaces | CLONE_NEWIPC | SIGCHLD, 0, 0, 0, 0);
    if (child < 0)
        return err_errno(err, "cannot make a user namespace (the host must allow that to the "
                              "server's user; see user.max_user_namespaces)");
    if (child == 0) {
        fd_close(&ours);
        serve(plan, theirs, err);
        log_error("%s", err->text);
        _exit(1);
    }
    close(LISTENER_FD);
    return owner_map(child, &(owner_t){GUEST_USER_ID, GUEST_USER_ID}, &plan->owner, err) &&
           ((fchdir(home) == 0 && write(ours, "", 1) == 1) || err_errno(err, "cannot go on")) &&
           await_exit(child, &awaited, err);
}

static bool run(const args_t *args, err_t *err)
{
    const char *path = args_operand(args, 1);
    plan_t plan = {.readonly = args_count(args, "readonly"),
                   .program = args_operand(args, 0),
                   .guest = args_value(args, "9p-for")};
    autoclose int source = owner_open(path, &plan.owner, err);
    if (source < 0)
        return false;
    // An ordinary user can act only as itself.
    if (geteuid() != 0)
        plan.owner = (owner_t){geteuid(), getegid()};
    else if (setgroups(0, NULL) != 0)
        return err_errno(err, "cannot leave root's groups");
    raise_open_files();
    return supervise(&plan, source, err) || err_wrap(err, "sharing %s", path);
}

static const args_command_t command = {
    .name = "shed-share",
    .operands = "FILE_SERVER DIR",
    .summary = "Share one directory with a VM, as its owner",
    .details = "shed-server runs this for each directory of a qemu or firecracker shed.\n"
               "Descriptor 3 is the listening socket that QEMU or the guest calls.",
    .flags = ARGS_FLAGS({"readonly", 0, NULL, "Refuse every change"},
                        {"9p-for", 0, "ADDRESS", "Run diod, not virtiofsd, for this caller alone"}),
    .run = run,
};

int main(int argc, char **argv)
{
    return args_main(&command, argc, argv);
}
