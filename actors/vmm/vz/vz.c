// Launches a shed as one vfkit process, with the reason for each of its arguments.
#include "actors/vmm/vz/vz.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "actors/vmm/boot.h"
#include "base/file.h"
#include "base/sha256.h"
#include "proto/agentproto.h"
#include "proto/errors.h"
#include "proto/oci.h"

#define DEFAULT_SOCKET_DIR "~/.shed/vz/sockets"
#define LONGEST_SOCKET "/" MACHINE_PORT_SOCKETS "-1024.sock"
// vfkit reads a socket's path as a URL, and binds it with anything else still escaped.
#define URL_SAFE "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.~/+@"

enum {
    SOCKET_PATH_MAX = 103, // on macOS
    LINK_NAME_LENGTH = 16,
    ELF_MACHINE_AT = 18,
    ELF_X86_64 = 62,
    ELF_ARM64 = 183,
};

static const int ports[] = {AGENT_PORT_EXEC, AGENT_PORT_MESSAGES, AGENT_PORT_PROXY};

static const char *const every_boot[] = {
    "console=hvc0",
    "quiet",
    "audit=0",
    "nowatchdog", // a sleeping Mac looks like a lockup from inside
    "shed.pci=1",
    // A reboot would leave vfkit running, and so bring the guest back without its mounts or hooks.
    "shed.exit=poweroff",
    "shed.chunks=1", // vfkit ends both directions of a connection when either ends
    NULL,
};

// A short and plain name for the shed's folder, in which vfkit then makes its sockets.
static char *socket_link(const backend_config_t *config, const char *dir)
{
    autofree char *folder =
        path_expand(config->socket_dir ? config->socket_dir : DEFAULT_SOCKET_DIR);
    return xasprintf("%s/%.*s", folder, LINK_NAME_LENGTH, sha256_bytes(dir, strlen(dir)).hex);
}

// vfkit only warns of a socket that it cannot make, and runs a guest that nobody can reach.
static bool check_socket_dir(const backend_config_t *config, err_t *err)
{
    autofree char *link = socket_link(config, ""), *folder = path_parent(link);
    size_t room = SOCKET_PATH_MAX - strlen("/" LONGEST_SOCKET) - LINK_NAME_LENGTH;
    return (*folder == '/' && strlen(folder) <= room && !folder[strspn(folder, URL_SAFE)]) ||
           err_set(err,
                   "vfkit cannot make sockets in %s; set vz.socket_dir to a path of at most %zu "
                   "ASCII letters, digits and '/.-_'",
                   folder, room);
}

// A Mac's agent is built on another machine. With a wrong one, the guest would die in silence.
static bool check_agent(err_t *err)
{
    autofree char *path = proc_find_own(BOOT_AGENT, err);
    autoclose int file = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    unsigned char head[ELF_MACHINE_AT + 1];
    int wanted = str_equal(oci_architecture, "arm64") ? ELF_ARM64 : ELF_X86_64;
    return (file >= 0 && read(file, head, sizeof head) == (ssize_t)sizeof head &&
            memcmp(head, "\177ELF", 4) == 0 && head[ELF_MACHINE_AT] == wanted) ||
           err_set(err,
                   "%s is %s; run scripts/build-arm64 on Debian, and install shed again with "
                   "SHED_GUEST_DIR set to its results",
                   path ? path : BOOT_AGENT,
                   path ? "not a Linux program for this processor" : "not installed");
}

static bool check_programs(const backend_config_t *config, err_t *err)
{
    autofree char *vfkit = proc_find(config->program), *mkfs = proc_find("mkfs.ext4");
    if (!vfkit)
        return err_set(err,
                       "%s is not installed; on a Mac with Apple silicon, run: brew install "
                       "vfkit, or set vz.vfkit_path to where it is",
                       config->program);
    if (!mkfs)
        return err_set(err, "mkfs.ext4 is not installed; run: brew install e2fsprogs");
    return check_agent(err);
}

static bool check(const backend_config_t *config, const char **how, err_t *err)
{
    *how = "vfkit";
    if (check_programs(config, err) && check_socket_dir(config, err))
        return true;
    err->code = ERR_BACKEND_NOT_ENABLED;
    return false;
}

// vfkit splits a device at every comma, and has no way to quote one.
static bool check_path(const char *path, err_t *err)
{
    return !strchr(path, ',') ||
           err_set(err, "vfkit cannot take %s, whose path has a comma; move it", path);
}

PRINTF_LIKE(2, 3) static void add_device(strv_t *argv, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *device = xvasprintf(format, arguments);
    va_end(arguments);
    strv_extend(argv, STRINGS("--device", device));
}

static bool add_devices(const machine_t *machine, const char *link, strv_t *argv, err_t *err)
{
    if (!check_path(machine->upper, err) || !check_path(machine->lower, err))
        return false;
    // The guest names disks in this order. vfkit passes its flushes on.
    add_device(argv, "virtio-blk,path=%s", machine->upper);
    add_device(argv, "virtio-blk,path=%s,readonly", machine->lower);
    // With a new address at each start, the Mac's few leases would run out.
    const sha256_t sum = sha256_bytes(machine->dir, strlen(machine->dir));
    const char *hex = sum.hex;
    add_device(argv, "virtio-net,nat,mac=02:%.2s:%.2s:%.2s:%.2s:%.2s", hex, hex + 2, hex + 4,
               hex + 6, hex + 8);
    // Unlike logFilePath, this goes through the console log's limit.
    add_device(argv, "virtio-serial,stdio");
    add_device(argv, "virtio-rng");
    for (size_t i = 0; i < machine->shares.count; i++) {
        const share_t *share = &machine->shares.items[i];
        if (!check_path(share->source, err))
            return false;
        add_device(argv, "virtio-fs,sharedDir=%s,mountTag=%s", share->source, share->tag);
    }
    for (size_t i = 0; i < ARRAY_LEN(ports); i++)
        add_device(argv,
                   "virtio-vsock,port=%d,socketURL=%s/" MACHINE_PORT_SOCKETS "-%d.sock,connect",
                   ports[i], link, ports[i]);
    return true;
}

// Unlike --bootloader, these three flags take any path.
static void add_boot(const machine_t *machine, const char *initrd, strv_t *argv)
{
    autostrv strv_t words = {0};
    strv_extend(&words, every_boot);
    boot_add_words(machine, machine->config->guest_mtu, &words);
    if (!machine->initrd)
        strv_add(&words, "ip=dhcp");
    autofree char *line = strv_join(&words, " ");
    strv_extend(argv,
                STRINGS("--kernel", machine->kernel, "--initrd", initrd, "--kernel-cmdline", line));
}

static bool make_link(const char *link, const char *dir, err_t *err)
{
    autofree char *folder = path_parent(link);
    unlink(link);
    return dir_make(folder, err) &&
           (symlink(dir, link) == 0 || err_errno(err, "cannot make the link %s", link));
}

// A console on stdio needs a terminal as stdin. vfkit holds its other end too, to keep it open.
static bool spawn_on_terminal(const machine_t *machine, const strv_t *argv, err_t *err)
{
    char name[128];
    autoclose int master = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC), terminal = -1;
    if (master < 0 || grantpt(master) != 0 || unlockpt(master) != 0 ||
        ptsname_r(master, name, sizeof name) != 0 ||
        (terminal = open(name, O_RDWR | O_NOCTTY | O_CLOEXEC)) < 0)
        return err_errno(err, "cannot open a terminal for vfkit");
    const proc_spec_t spec = {.argv = strv_view(argv), .input = terminal, .fds = {master}};
    return machine_spawn(machine, MACHINE_MAIN, &spec, err);
}

static bool launch(const machine_t *machine, err_t *err)
{
    autofree char *link = socket_link(machine->config, machine->dir);
    autofree char *initrd = boot_initrd(machine, err);
    if (!initrd)
        return false;
    autostrv strv_t argv = {0};
    strv_extend(&argv, STRINGS(machine->config->program, "--cpus"));
    strv_addf(&argv, "%d", machine->cpus);
    strv_add(&argv, "--memory");
    strv_addf(&argv, "%d", machine->memory_mb);
    add_boot(machine, initrd, &argv);
    return add_devices(machine, link, &argv, err) && make_link(link, machine->dir, err) &&
           spawn_on_terminal(machine, &argv, err);
}

static void forget(const instance_t *instance, const backend_config_t *config,
                   UNUSED const record_t *record)
{
    autofree char *link = socket_link(config, instance->dir);
    unlink(link);
}

const driver_t vz_driver = {
    .name = "vz",
    .id_prefix = "vz-",
    .guest_address = "127.0.0.1", // as in the Go shed: its ports are reached through the server
    .socket_per_port = true,
    .survives_reboot = true,
    .share_type = SHARE_VIRTIOFS,
    .shares_only_writable = true, // vfkit has no option for the framework's read-only flag
    .check = check,
    .launch = launch,
    .forget = forget,
};
