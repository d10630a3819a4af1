// Launches a shed as shed-container, which does all that needs root. The agent's listening sockets
// are made here and inherited, so the host never dials a path that the guest can change.
#include "actors/vmm/container/container.h"

#include <fcntl.h>
#include <unistd.h>

#include "actors/vmm/container/supervisor/cgroups.h"
#include "actors/vmm/container/supervisor/plan.h"
#include "actors/vmm/container/supervisor/rootfs.h"
#include "actors/vmm/helpers/net/addresses.h"
#include "base/file.h"
#include "base/sock.h"
#include "proto/agentproto.h"
#include "proto/errors.h"

#define SUPERVISOR "shed-container"

static const int ports[] = {AGENT_PORT_EXEC, AGENT_PORT_MESSAGES, AGENT_PORT_PROXY};

static bool check_host(const backend_config_t *config, err_t *err)
{
    if (geteuid() != 0)
        return err_set(err, "the container backend needs root; run shed-server as root, or use "
                            "the qemu backend");
    autofree char *runc = proc_find(config->program);
    if (!runc)
        return err_set(err,
                       "%s is not installed; install it (on Debian: sudo apt-get install runc), "
                       "or set container.runc_path to where it is",
                       config->program);
    for (const char *const *device = STRINGS("/dev/loop-control", "/dev/net/tun"); *device;
         device++)
        if (access(*device, R_OK | W_OK) != 0)
            return err_errno(err, "the container backend needs the loop and tun modules, and %s",
                             *device);
    for (const char *const *name = STRINGS(SUPERVISOR, "shed-agent", "shed-net"); *name; name++) {
        autofree char *path = proc_find_own(*name, err);
        if (!path)
            return false;
    }
    return true;
}

static bool check(const backend_config_t *config, const char **how, err_t *err)
{
    if (!check_host(config, err)) {
        err->code = ERR_BACKEND_NOT_ENABLED;
        return false;
    }
    *how = "shared kernel";
    return true;
}

static void describe(const machine_t *machine, strv_t *argv)
{
    const backend_config_t *config = machine->config;
    strv_addf(argv, "--name=%s", machine->name);
    strv_addf(argv, "--id=%s", machine->id ? machine->id : "");
    strv_addf(argv, "--runc=%s", config->program);
    strv_addf(argv, "--lower=%s", machine->lower);
    strv_addf(argv, "--upper=%s", machine->upper);
    strv_addf(argv, "--cpus=%d", machine->cpus);
    strv_addf(argv, "--memory-mb=%d", machine->memory_mb);
    strv_addf(argv, "--max-processes=%d", config->max_processes);
    strv_addf(argv, "--mtu=%d", config->guest_mtu ? config->guest_mtu : NET_DEFAULT_MTU);
    for (size_t i = 0; i < machine->shares.count; i++) {
        const share_t *share = &machine->shares.items[i];
        strv_addf(argv, "--share=%s:%s:%s", share->tag, share->mount->readonly ? "ro" : "rw",
                  share->source);
    }
}

static bool launch(const machine_t *machine, err_t *err)
{
    _Static_assert(ARRAY_LEN(ports) <= PROC_FDS_MAX, "a descriptor for each port");
    autofree char *program = proc_find_own(SUPERVISOR, err);
    if (!program)
        return false;
    autostrv strv_t argv = {0};
    strv_add(&argv, program);
    describe(machine, &argv);

    proc_spec_t spec = {0};
    size_t made = 0;
    for (; made < ARRAY_LEN(ports); made++) {
        autofree char *path =
            xasprintf("%s/" MACHINE_PORT_SOCKETS "-%d.sock", machine->dir, ports[made]);
        if ((spec.fds[made] = sock_listen_unix(path, err)) < 0)
            break;
        strv_addf(&argv, "--port=%d", ports[made]);
    }
    spec.argv = strv_view(&argv);
    bool started = made == ARRAY_LEN(ports) && machine_spawn(machine, MACHINE_MAIN, &spec, err);
    while (made > 0)
        close(spec.fds[--made]);
    return started;
}

static bool release(const char *dir, const char *upper, err_t *err)
{
    cgroups_thaw(dir);
    return rootfs_await_unmounted(upper, err) && cgroups_remove(dir, err);
}

const driver_t container_driver = {
    .name = "container",
    .id_prefix = "container-",
    .guest_address = NET_GUEST_ADDRESS,
    .socket_per_port = true,
    .freeze_socket = FREEZE_SOCKET,
    .shares_kernel = true,
    .share_type = SHARE_BIND,
    .check = check,
    .launch = launch,
    .release = release,
};
