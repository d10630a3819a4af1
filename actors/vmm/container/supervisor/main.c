// shed-container: the process that is a container shed. It starts the warden, waits for that to
// end or for SIGTERM, and removes the control groups, which are all that would outlast them.
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/freezer.h"
#include "actors/vmm/container/supervisor/spaces.h"
#include "actors/vmm/container/supervisor/warden.h"
#include "base/args.h"
#include "base/log.h"
#include "base/os.h"
#include "base/proc.h"
#include "base/sock.h"

static bool read_plan(const args_t *args, plan_t *plan, err_t *err)
{
    for (const args_flag_t *flag = args->path[0]->flags; flag->name; flag++)
        if (!args_value(args, flag->name) && !str_equal(flag->name, "share"))
            return err_set(err, "--%s is missing", flag->name);
    plan->name = args_value(args, "name");
    plan->id = args_value(args, "id");
    plan->runc = args_value(args, "runc");
    plan->lower = args_value(args, "lower");
    plan->upper = args_value(args, "upper");
    args_values(args, "port", &plan->ports);
    args_values(args, "share", &plan->shares);
    return args_int(args, "cpus", 1, INT32_MAX, &plan->cpus, err) &&
           args_int(args, "memory-mb", 1, INT32_MAX, &plan->memory_mb, err) &&
           args_int(args, "max-processes", 1, INT32_MAX, &plan->max_processes, err) &&
           args_int(args, "mtu", 1, UINT16_MAX, &plan->mtu, err) &&
           (plan->ports.count <= PROC_FDS_MAX ||
            err_set(err, "--port can be given %d times", PROC_FDS_MAX));
}

// A frozen disk would keep the container's processes from ending.
static void attend(freezer_t *freezer, int signals)
{
    while (waitpid(freezer->warden, NULL, WNOHANG) == 0) {
        struct pollfd ready[] = {{signals, POLLIN, 0},
                                 {freezer->holder ? -1 : freezer->listener, POLLIN, 0}};
        struct signalfd_siginfo cause = {0};
        poll(ready, ARRAY_LEN(ready), -1);
        bool ending = read(signals, &cause, sizeof cause) > 0 && cause.ssi_signo == SIGTERM;
        freezer_reap(freezer, ending);
        if (ending) {
            kill(freezer->warden, SIGKILL);
            cgroups_thaw(".");
        } else if (ready[1].revents) {
            freezer_accept(freezer);
        }
    }
    freezer_reap(freezer, true);
}

static bool supervise(const plan_t *plan, const cgroups_t *cgroups, err_t *err)
{
    sigset_t awaited;
    sigemptyset(&awaited);
    sigaddset(&awaited, SIGCHLD);
    sigaddset(&awaited, SIGTERM);
    sigprocmask(SIG_BLOCK, &awaited, NULL);
    autoclose int self = os_process_watch(getpid());
    autoclose int signals = signalfd(-1, &awaited, SFD_NONBLOCK | SFD_CLOEXEC);
    if (signals < 0)
        return err_errno(err, "cannot watch for signals");
    autoclose int listener = sock_listen_unix(FREEZE_SOCKET, err);
    if (listener < 0)
        return false;
    pid_t warden = spaces_fork(CLONE_NEWPID | CLONE_NEWNS);
    if (warden < 0)
        return err_errno(err, "cannot make the container's namespaces");
    if (warden == 0) {
        close(signals);
        close(listener);
        bool ran = warden_run(plan, cgroups, self, err);
        if (!ran)
            log_error("%s", err->text);
        _exit(ran ? 0 : 1);
    }
    for (size_t i = 0; i < plan->ports.count; i++)
        close(FIRST_LISTENER_FD + (int)i);
    attend(&(freezer_t){plan, warden, listener, 0}, signals);
    unlink(FREEZE_SOCKET);
    return true;
}

static bool run(const args_t *args, err_t *err)
{
    plan_t plan = {0};
    autocgroups cgroups_t cgroups = {0};
    bool ran = read_plan(args, &plan, err) && cgroups_plan(".", plan.name, &cgroups, err) &&
               supervise(&plan, &cgroups, err) && cgroups_remove(".", err);
    strv_free(&plan.ports);
    strv_free(&plan.shares);
    return ran;
}

static const args_command_t command = {
    .name = "shed-container",
    .summary = "Run one shed under runc",
    .details = "shed-server runs this, as root and in the shed's folder, for each container shed.\n"
               "It exits when the guest powers off, and the guest ends when it does.",
    .flags = ARGS_FLAGS({"name", 0, "NAME", "The shed's name"},
                        {"id", 0, "ID", "What tells it from others of that name"},
                        {"runc", 0, "PROGRAM", "runc"}, {"lower", 0, "FILE", "The image, an erofs"},
                        {"upper", 0, "FILE", "The writable disk, an ext4"},
                        {"cpus", 0, "N", "How many processors' worth of time the guest gets"},
                        {"memory-mb", 0, "N", "The guest's memory"},
                        {"max-processes", 0, "N", "How many processes and threads it may have"},
                        {"mtu", 0, "N", "The MTU of its network card"},
                        {"share", 0, "TAG:MODE:DIR", "A host directory, ro or rw; repeatable"},
                        {"port", 0, "N", "The agent's port for descriptor 3; again for 4, ..."}),
    .run = run,
};

int main(int argc, char **argv)
{
    signal(SIGPIPE, SIG_IGN);
    return args_main(&command, argc, argv);
}
