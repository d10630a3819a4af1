// Launches a shed as three processes: shed-vsock, shed-net, and QEMU. Each helper holds one end of
// a socket pair and QEMU the other, so the helpers exit when QEMU does, or if it never starts.
#include "actors/vmm/qemu/qemu.h"

#include <sys/socket.h>

#include "actors/vmm/boot.h"
#include "actors/vmm/helpers/net/addresses.h"
#include "actors/vmm/qemu/command.h"
#include "actors/vmm/qemu/host.h"
#include "actors/vmm/qemu/jail.h"
#include "actors/vmm/qemu/virtiofs.h"
#include "base/daemon.h"
#include "base/file.h"
#include "base/sock.h"

#define VSOCK_HELPER "shed-vsock"
#define NET_HELPER "shed-net"

static bool find_programs(const backend_config_t *config, err_t *err)
{
    autofree char *qemu = proc_find(config->program);
    if (!qemu)
        return err_set(err,
                       "%s is not installed; install it (on Debian: sudo apt-get install "
                       "qemu-system-x86), or set qemu.qemu_path to where it is",
                       config->program);
    for (const char *const *name = STRINGS(BOOT_AGENT, VSOCK_HELPER, NET_HELPER); *name; name++) {
        autofree char *path = proc_find_own(*name, err);
        if (!path)
            return false;
    }
    return true;
}

// Fills in how this host will run a guest, or says why it cannot.
static bool survey(const backend_config_t *config, qemu_run_t *run, err_t *err)
{
    if (!qemu_host_supported(err) || !find_programs(config, err) ||
        !qemu_host_choose_kvm(config->accel, &run->kvm, err))
        return false;
    run->tsc_khz = run->kvm ? 0 : qemu_host_tsc_khz();
    run->mtu = config->guest_mtu ? config->guest_mtu : NET_DEFAULT_MTU;
    return true;
}

static bool check(const backend_config_t *config, const char **how, err_t *err)
{
    qemu_run_t run = {0};
    if (!survey(config, &run, err))
        return false;
    *how = run.kvm ? "KVM" : "emulation";
    return true;
}

// Starts a helper with its end of a new socket pair as descriptor 3, and `extra`, unless that is
// 0, as 4. Returns QEMU's end, or -1.
static int start_helper(const machine_t *machine, const char *role, const char *name,
                        const char *const *arguments, int extra, err_t *err)
{
    autofree char *program = proc_find_own(name, err);
    if (!program)
        return -1;
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0) {
        err_errno(err, "cannot make a socket for %s", name);
        return -1;
    }
    autoclose int qemu_end = ends[0], helper_end = ends[1];
    autostrv strv_t argv = {0};
    strv_add(&argv, program);
    strv_extend(&argv, arguments);
    proc_spec_t spec = {.argv = strv_view(&argv), .fds = {helper_end, extra}};
    return machine_spawn(machine, role, &spec, err) ? fd_take(&qemu_end) : -1;
}

static int start_vsock(const machine_t *machine, err_t *err)
{
    autofree char *path = path_join(machine->dir, MACHINE_SOCKET);
    autoclose int listener = sock_listen_unix(path, err);
    if (listener < 0)
        return -1;
    return start_helper(machine, MACHINE_LINK, VSOCK_HELPER,
                        STRINGS("--vhost-fd", "3", "--listen-fd", "4"), listener, err);
}

static int start_net(const machine_t *machine, int mtu, err_t *err)
{
    autofree char *number = xasprintf("%d", mtu);
    return start_helper(machine, "net", NET_HELPER, STRINGS("--stream-fd", "3", "--mtu", number), 0,
                        err);
}

// No other running shed has the pid of this one's shed-vsock.
static bool plan_jail(const machine_t *machine, const qemu_edition_t *edition, strv_t *options,
                      err_t *err)
{
    autofree char *pid_file = path_join(machine->dir, MACHINE_LINK ".pid");
    daemon_t helper;
    bool runs = daemon_find(pid_file, &helper);
    fd_close(&helper.exit_fd);
    return runs ? jail_prepare(machine, edition, helper.pid, options, err)
                : err_set(err, VSOCK_HELPER " ended as soon as it was started");
}

static bool launch(const machine_t *machine, err_t *err)
{
    autofree char *initrd = boot_initrd(machine, err);
    qemu_run_t run = {.initrd = initrd};
    if (!initrd || !survey(machine->config, &run, err) ||
        !qemu_edition_ask(machine->config->program, &run.edition, err))
        return false;
    autoclose int vsock = start_vsock(machine, err);
    if (vsock < 0)
        return false;
    autoclose int net = start_net(machine, run.mtu, err);
    if (net < 0 || !virtiofs_start(machine, err))
        return false;

    autostrv strv_t argv = {0}, jail = {0};
    if (!plan_jail(machine, &run.edition, &jail, err))
        return false;
    run.jail = &jail;
    qemu_command(machine, &run, &argv);
    proc_spec_t spec = {.argv = strv_view(&argv),
                        .fds = {[QEMU_VSOCK_FD - 3] = vsock, [QEMU_NET_FD - 3] = net}};
    return machine_spawn(machine, MACHINE_MAIN, &spec, err);
}

const driver_t qemu_driver = {
    .name = "qemu",
    .id_prefix = "qemu-",
    .guest_address = NET_GUEST_ADDRESS,
    .share_type = SHARE_VIRTIOFS,
    .check_share = virtiofs_check,
    .check = check,
    .may_hang_at_boot = true,
    .launch = launch,
};
