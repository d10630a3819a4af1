#include "actors/vmm/container/supervisor/bundle.h"

#include <string.h>

#include "actors/vmm/container/supervisor/profile.h"
#include "actors/vmm/helpers/net/addresses.h"

enum {
    CPU_PERIOD_US = 100000
};

// They count only within the container's user namespace. Those that it cannot use are left out,
// which tells systemd not to try.
static const char capabilities[] =
    "CAP_AUDIT_WRITE CAP_CHOWN CAP_DAC_OVERRIDE CAP_DAC_READ_SEARCH CAP_FOWNER CAP_FSETID "
    "CAP_IPC_LOCK CAP_IPC_OWNER CAP_KILL CAP_LEASE CAP_MKNOD CAP_NET_ADMIN CAP_NET_BIND_SERVICE "
    "CAP_NET_BROADCAST CAP_NET_RAW CAP_SETFCAP CAP_SETGID CAP_SETPCAP CAP_SETUID CAP_SYS_ADMIN "
    "CAP_SYS_BOOT CAP_SYS_CHROOT CAP_SYS_NICE CAP_SYS_PTRACE CAP_SYS_RESOURCE CAP_SYS_TTY_CONFIG";

static json_t *split(const char *text)
{
    json_t *list = json_array();
    autofree char *words = xstrdup(text);
    for (char *rest = words; rest;)
        json_array_append_new(list, json_string(strsep(&rest, " ")));
    return list;
}

static json_t *process(const plan_t *plan)
{
    json_t *argv = split(STAGED_AGENT " container-init " STAGED_SHED);
    json_array_append_new(argv,
                          json_sprintf("shed.name=%s shed.id=%s shed.mtu=%d ip=" NET_GUEST_ADDRESS
                                       "::" NET_GATEWAY_ADDRESS ":" NET_NETMASK "::" GUEST_CARD
                                       ":off:" NET_DNS_ADDRESS,
                                       plan->name, plan->id, (int)plan->mtu));
    for (size_t i = 0; i < plan->ports.count; i++)
        json_array_append_new(argv, json_string(plan->ports.items[i]));
    return json_pack("{s:o, s:s, s:[s], s:{s:i, s:i}, s:{s:o, s:o, s:o}}", "args", argv, "cwd", "/",
                     "env", "container=shed", "user", "uid", 0, "gid", 0, "capabilities",
                     "bounding", split(capabilities), "effective", split(capabilities), "permitted",
                     split(capabilities));
}

static void add_mount(json_t *mounts, const char *type, const char *path, const char *options)
{
    json_array_append_new(mounts, json_pack("{s:s, s:s, s:s, s:o}", "type", type, "source", type,
                                            "destination", path, "options", split(options)));
}

// A tmpfs would otherwise take its size from the host's memory.
static void add_tmpfs(json_t *mounts, const char *path, const char *mode, int64_t size_mb)
{
    autofree char *options = xasprintf("nosuid nodev mode=%s size=%dm", mode, (int)size_mb);
    add_mount(mounts, "tmpfs", path, options);
}

// All of these land on the staged root, where the guest has written nothing. The agent moves them.
static json_t *mounts(const plan_t *plan, const cgroups_t *cgroups)
{
    json_t *list = json_array();
    add_mount(list, "proc", "/proc", "nosuid nodev noexec");
    add_mount(list, "sysfs", "/sys", "nosuid nodev noexec ro");
    add_mount(list, cgroups->guests_v2 ? "cgroup2" : "cgroup", "/sys/fs/cgroup",
              "nosuid nodev noexec");
    add_mount(list, "tmpfs", "/dev", "nosuid mode=755 size=4m");
    add_mount(list, "devpts", "/dev/pts",
              "nosuid noexec newinstance gid=5 mode=620 ptmxmode=666 max=1024");
    add_tmpfs(list, "/dev/shm", "1777", plan->memory_mb / 2);
    add_tmpfs(list, "/tmp", "1777", plan->memory_mb / 2);
    add_tmpfs(list, "/run", "755", plan->memory_mb / 5);
    return list;
}

static json_t *namespaces(const spaces_t *spaces)
{
    json_t *list = json_pack("[{s:s, s:o}, {s:s, s:o}]", "type", "user", "path",
                             json_sprintf("/proc/1/fd/%d", spaces->user), "type", "network", "path",
                             json_sprintf("/proc/1/fd/%d", spaces->net));
    for (const char *const *type = STRINGS("pid", "mount", "ipc", "uts", "cgroup"); *type; type++)
        json_array_append_new(list, json_pack("{s:s}", "type", *type));
    return list;
}

static json_t *id_map(const spaces_t *spaces)
{
    return json_pack("[{s:i, s:I, s:i}]", "containerID", 0, "hostID", (json_int_t)spaces->first_id,
                     "size", GUEST_IDS);
}

// To the rule that denies every device, runc adds its own for null, zero, random and terminals.
static json_t *resources(const plan_t *plan, const cgroups_t *cgroups)
{
    json_int_t bytes = plan->memory_mb * (json_int_t)MIB;
    json_t *memory = json_pack("{s:I}", "limit", bytes);
    if (cgroups->limits_swap)
        json_object_set_new(memory, "swap", json_integer(bytes));
    return json_pack("{s:o, s:{s:I, s:i}, s:{s:I}, s:[{s:b, s:s}]}", "memory", memory, "cpu",
                     "quota", (json_int_t)plan->cpus * CPU_PERIOD_US, "period", CPU_PERIOD_US,
                     "pids", "limit", (json_int_t)plan->max_processes, "devices", "allow", false,
                     "access", "rwm");
}

json_t *bundle_config(const plan_t *plan, const spaces_t *spaces, const cgroups_t *cgroups,
                      bool guarded)
{
    json_t *confinement =
        json_pack("{s:o, s:o, s:o, s:s, s:o, s:o}", "namespaces", namespaces(spaces), "uidMappings",
                  id_map(spaces), "gidMappings", id_map(spaces), "cgroupsPath", cgroups->path,
                  "resources", resources(plan, cgroups), "seccomp", profile_seccomp(guarded));
    return json_pack("{s:s, s:{s:s}, s:o, s:o, s:o}", "ociVersion", "1.0.2", "root", "path",
                     STAGE_ROOT, "process", process(plan), "mounts", mounts(plan, cgroups), "linux",
                     confinement);
}
