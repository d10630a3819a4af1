#include "actors/vmm/container/supervisor/warden.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/bundle.h"
#include "actors/vmm/container/supervisor/guard.h"
#include "actors/vmm/container/supervisor/rootfs.h"
#include "base/file.h"
#include "base/json.h"
#include "base/log.h"
#include "base/proc.h"

enum {
    NET_RESTART_S = 1
};

// This must be done again after any change of credentials.
static bool tie_to(int supervisor, err_t *err)
{
    return (prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 &&
            poll(&(struct pollfd){supervisor, POLLIN, 0}, 1, 0) == 0) ||
           err_set(err, "the supervisor has ended");
}

// The host's unmounts still reach us, so that no shed keeps one of its disks busy.
static bool detach_mounts(err_t *err)
{
    return (mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) == 0 &&
            mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL) == 0) ||
           err_errno(err, "cannot prepare a mount namespace");
}

static bool copy_agent(int from, err_t *err)
{
    autoclose int to = open(STAGE_ROOT STAGED_AGENT, O_WRONLY | O_CREAT | O_CLOEXEC, 0755);
    ssize_t count = -1;
    while (to >= 0 && (count = sendfile(to, from, NULL, GIB)) > 0)
        continue;
    return count == 0 || err_errno(err, "cannot copy the agent");
}

static bool make_stage(uid_t owner, err_t *err)
{
    autofree char *program = proc_find_own("shed-agent", err);
    if (!program)
        return false;
    autoclose int agent = open(program, O_RDONLY | O_CLOEXEC);
    if (agent < 0)
        return err_errno(err, "cannot open %s", program);
    if (mount("shed", STAGE, "tmpfs", MS_NOSUID | MS_NODEV, "mode=711") != 0 ||
        mkdir(STAGE_ROOT, 0700) != 0 || chown(STAGE_ROOT, owner, owner) != 0 ||
        mkdir(STAGE_ROOT STAGED_SHED, 0755) != 0)
        return err_errno(err, "cannot make a tmpfs on " STAGE);
    return copy_agent(agent, err);
}

static pid_t start_net(const plan_t *plan, int tap, err_t *err)
{
    autofree char *program = proc_find_own("shed-net", err);
    autofree char *mtu = xasprintf("%d", (int)plan->mtu);
    const proc_spec_t spec = {.argv = STRINGS(program, "--tap-fd", "3", "--mtu", mtu),
                              .output = STDERR_FILENO,
                              .fds = {tap}};
    return program ? proc_spawn(&spec, err) : -1;
}

// Returns once the agent runs. runc has then exited, and left the container to us as a child.
static bool run_runc(const plan_t *plan, const json_t *config, err_t *err)
{
    if (!json_write_file(STAGE "/config.json", config, err))
        return false;
    autofree char *count = xasprintf("%zu", plan->ports.count);
    const char *state = STAGE "/runc";
    // Our environment may hold NOTIFY_SOCKET or LISTEN_FDS, which runc would pass to the guest.
    proc_spec_t spec = {.argv = STRINGS(plan->runc, "--root", state, "run", "--detach", "--bundle",
                                        STAGE, "--preserve-fds", count, "shed"),
                        .env = STRINGS("PATH=/usr/sbin:/usr/bin:/sbin:/bin"),
                        .output = STDERR_FILENO};
    for (size_t i = 0; i < plan->ports.count; i++)
        spec.fds[i] = FIRST_LISTENER_FD + (int)i;
    pid_t runc = proc_spawn(&spec, err);
    for (int *fd = spec.fds; *fd; fd++)
        close(*fd);
    int status;
    return runc > 0 && ((waitpid(runc, &status, 0) == runc && status == 0) ||
                        err_set(err, "%s could not start the container", plan->runc));
}

// Besides shed-net, the children are the container's process 1 and any guard, and it needs both.
static void await_poweroff(const plan_t *plan, int tap, pid_t net)
{
    int status = 0;
    for (pid_t ended; (ended = wait(&status)) > 0 && ended == net;) {
        log_warn("shed-net ended with wait status %d; starting it again", status);
        sleep(NET_RESTART_S);
        err_t err;
        if ((net = start_net(plan, tap, &err)) < 0)
            log_warn("%s", err.text);
    }
    // The kernel reports a power-off as SIGINT, and a reboot as SIGHUP.
    if (status != 0 && status != SIGINT && status != SIGHUP)
        log_warn("the guest's process 1 ended with wait status %d", status);
}

bool warden_run(const plan_t *plan, const cgroups_t *cgroups, int supervisor, err_t *err)
{
    prctl(PR_SET_NAME, "shed-warden");
    umask(0022);
    rootfs_t rootfs;
    spaces_t spaces;
    // No two running containers have the same loop device, so its number gives each its own ids.
    if (!tie_to(supervisor, err) || !detach_mounts(err) ||
        !rootfs_attach(plan->lower, plan->upper, &rootfs, err) ||
        !spaces_make(rootfs.upper.number, &spaces, err))
        return false;
    binds_t binds = binds_make(plan, spaces.first_id);
    if (!make_stage(spaces.first_id, err) || !binds_stage(&binds, err) ||
        (binds.need_guard && !guard_start(&binds, err)) ||
        !rootfs_mount(&rootfs, &spaces, STAGE_ROOT STAGED_SHED, err) || !tie_to(supervisor, err) ||
        !cgroups_delegate(cgroups, spaces.first_id, err))
        return false;
    pid_t net = start_net(plan, spaces.tap, err);
    autojson json_t *config = bundle_config(plan, &spaces, cgroups, binds.need_guard);
    if (net < 0 || !run_runc(plan, config, err))
        return false;
    await_poweroff(plan, spaces.tap, net);
    return true;
}
