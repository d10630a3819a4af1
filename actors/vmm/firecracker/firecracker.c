// Launches a shed as one Firecracker process, which is described over its API and then started. A
// mounted directory adds a 9P server on the bridge, since Firecracker has no device for one.
#include "actors/vmm/firecracker/firecracker.h"

#include <elf.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "actors/vmm/boot.h"
#include "actors/vmm/firecracker/api.h"
#include "actors/vmm/firecracker/bridge.h"
#include "actors/vmm/firecracker/exports.h"
#include "actors/vmm/firecracker/taps.h"
#include "actors/vmm/qemu/host.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/subnet.h"
#include "base/text.h"
#include "proto/errors.h"

#define VERSION(major, minor) ((major)*1000 + (minor))
#define VERSION_TIMEOUT_MS (30 * SECOND_MS)
#define CONSOLE_TAIL_BYTES (2 * KIB)

enum {
    // Before it, devices were only named on the kernel's line, which Debian's kernels do not read.
    ACPI_VERSION = VERSION(1, 8),
    PAGE_REPORTING_VERSION = VERSION(1, 14),
};

static const char *const every_boot[] = {
    "console=ttyS0",
    "quiet",
    // Firecracker exits when the guest resets the keyboard controller, and has no power switch.
    "reboot=k",
    "panic=-1",
    "shed.exit=reboot",
    "shed.chunks=1", // it cannot end one direction of a connection
    "pci=off",
    "i8042.noaux", // that controller has no mouse, and cannot be asked about its keyboard
    "i8042.nomux",
    "i8042.dumbkbd",
    "8250.nr_uarts=1",
    "random.trust_cpu=on",
    "swiotlb=noforce",
    "cryptomgr.notests",
    "audit=0",
    "nowatchdog",
    NULL,
};

// The text is "Firecracker v1.10.1".
static bool read_version(const backend_config_t *config, int *version, err_t *err)
{
    autobuf buf_t said = {0};
    if (!proc_run(&(proc_spec_t){.argv = STRINGS(config->program, "--version")},
                  &(proc_watch_t){.timeout_ms = VERSION_TIMEOUT_MS, .output = &said}, err))
        return false;
    char *rest = strstr(buf_data(&said), "Firecracker v");
    if (!rest)
        return err_set(err, "%s does not say which Firecracker it is", config->program);
    long major = strtol(rest + strlen("Firecracker v"), &rest, 10);
    long minor = *rest == '.' ? strtol(rest + 1, NULL, 10) : 0;
    *version = (int)VERSION(major, minor);
    return *version >= ACPI_VERSION ||
           err_set(err,
                   "%s is version %ld.%ld, under which the guest finds no disk; install 1.8 or "
                   "later",
                   config->program, major, minor);
}

static bool check_programs(const backend_config_t *config, err_t *err)
{
    autofree char *firecracker = proc_find(config->program);
    autofree char *ip = proc_find("ip"), *nft = proc_find("nft");
    if (!firecracker)
        return err_set(err,
                       "%s is not installed; put a release of firecracker-microvm/firecracker, "
                       "1.8 or later, on PATH, or set firecracker.firecracker_path to where it is",
                       config->program);
    if (!ip || !nft)
        return err_set(err, "the firecracker backend needs ip and nft; install them (on Debian: "
                            "sudo apt-get install iproute2 nftables)");
    if (geteuid() != 0)
        return err_set(err, "the firecracker backend needs root for its network; run shed-server "
                            "as root, or use the qemu backend");
    autofree char *agent = proc_find_own(BOOT_AGENT, err);
    int version;
    return agent && read_version(config, &version, err);
}

static bool check(const backend_config_t *config, const char **how, err_t *err)
{
    *how = "KVM";
    if (check_programs(config, err) &&
        (bridge_host_forwards() ||
         err_set(err,
                 "this host does not forward its sheds' packets; run: sudo shed-server setup")))
        return true;
    err->code = ERR_BACKEND_NOT_ENABLED;
    return false;
}

static bool check_kvm(err_t *err)
{
    return qemu_host_kvm_usable(err) ||
           err_wrap(err, "firecracker needs KVM, which the qemu backend can do without");
}

// A fatal fault is told before any other.
static bool diagnose(const backend_config_t *config, bool *fatal, err_t *err)
{
    bool sound = bridge_diagnose(config, fatal, err);
    *fatal = *fatal || !check_kvm(err);
    return !*fatal && sound && exports_check(0, err);
}

bool firecracker_set_up(const backend_config_t *config, err_t *err)
{
    if (!check_programs(config, err))
        return false;
    autojson json_t *links = bridge_ask_ip(STRINGS("-details", "link"), err);
    if (!links || !bridge_prepare(config, links, err))
        return false;
    printf("The bridge %s is at %s, with its NAT and isolation rules.\n", config->bridge_name,
           config->bridge_cidr);
    if (!bridge_enable_forwarding(err))
        return false;
    puts("This host forwards IPv4, now and after a reboot.");
    return true;
}

static bool check_kernel(const char *path, err_t *err)
{
    char magic[SELFMAG] = {0};
    autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || read(fd, magic, sizeof magic) < 0)
        return err_errno(err, "cannot read the kernel %s", path);
    return memcmp(magic, ELFMAG, SELFMAG) == 0 ||
           err_set(err,
                   "the kernel %s is not the uncompressed ELF that firecracker needs; unpack it "
                   "with Linux's scripts/extract-vmlinux",
                   path);
}

static char *kernel_line(const machine_t *machine)
{
    subnet_t subnet;
    subnet_parse(machine->config->bridge_cidr, &subnet);
    autofree char *gateway = ipv4_text(subnet.address), *netmask = ipv4_text(subnet.mask);
    autofree char *dns = bridge_resolver(machine->config);
    autostrv strv_t words = {0};
    strv_extend(&words, every_boot);
    boot_add_words(machine, machine->config->guest_mtu, &words);
    strv_addf(&words, "ip=%s::%s:%s::eth0:off%s%s", machine->record->ip_address, gateway, netmask,
              dns ? ":" : "", dns ? dns : "");
    return strv_join(&words, " ");
}

// The guest names disks in the order of these calls. The default cache ignores its flushes.
static bool add_drive(const char *dir, const char *id, const char *file, bool is_upper, err_t *err)
{
    autofree char *path = xasprintf("/drives/%s", id);
    return api_put(dir, path,
                   json_pack("{s:s, s:s, s:b, s:b, s:s}", "drive_id", id, "path_on_host", file,
                             "is_root_device", is_upper, "is_read_only", !is_upper, "cache_type",
                             "Writeback"),
                   err);
}

static bool add_devices(const machine_t *machine, int version, err_t *err)
{
    const char *dir = machine->dir;
    const record_t *record = machine->record;
    autofree char *mac = taps_guest_mac(record);
    return add_drive(dir, "rootfs", machine->upper, true, err) &&
           add_drive(dir, "lower", machine->lower, false, err) &&
           (!machine->module_disk || add_drive(dir, "modules", machine->module_disk, false, err)) &&
           api_put(dir, "/network-interfaces/1",
                   json_pack("{s:s, s:s, s:s}", "iface_id", "1", "host_dev_name",
                             record->tap_device, "guest_mac", mac),
                   err) &&
           api_put(
               dir, "/vsock",
               json_pack("{s:i, s:s}", "guest_cid", (int)record->cid, "uds_path", MACHINE_SOCKET),
               err) &&
           // Memory that the guest frees goes back to the host.
           (version < PAGE_REPORTING_VERSION ||
            api_put(dir, "/balloon",
                    json_pack("{s:i, s:b, s:b}", "amount_mib", 0, "deflate_on_oom", true,
                              "free_page_reporting", true),
                    err));
}

static bool describe(const machine_t *machine, const char *initrd, int version, err_t *err)
{
    autofree char *line = kernel_line(machine);
    return api_put(machine->dir, "/machine-config",
                   json_pack("{s:i, s:i}", "vcpu_count", machine->cpus, "mem_size_mib",
                             machine->memory_mb),
                   err) &&
           api_put(machine->dir, "/boot-source",
                   json_pack("{s:s, s:s, s:s}", "kernel_image_path", machine->kernel, "initrd_path",
                             initrd, "boot_args", line),
                   err) &&
           add_devices(machine, version, err);
}

// A failed create takes the console log with it, so the error has the end of that.
static bool explain(const machine_t *machine, err_t *err)
{
    err_t kvm;
    autofree char *log = path_join(machine->dir, "console.log");
    autofree char *tail = file_tail(log, CONSOLE_TAIL_BYTES), *what = xstrdup(err->text);
    const char *said = text_trim(tail);
    bool has_kvm = check_kvm(&kvm);
    return err_set(err, "%s%s%s%s%s", what, has_kvm ? "" : "\n", has_kvm ? "" : kvm.text,
                   *said ? "\nThe console log ends:\n" : "", said);
}

// Both sockets are named from its working directory, so the folder's path may have any length.
static bool launch(const machine_t *machine, err_t *err)
{
    int version = 0;
    autofree char *initrd = boot_initrd(machine, err);
    const proc_spec_t spec = {
        .argv = STRINGS(machine->config->program, "--api-sock", API_SOCKET, "--id", machine->name)};
    if (!initrd || !check_kernel(machine->kernel, err) ||
        !read_version(machine->config, &version, err) ||
        !machine_spawn(machine, MACHINE_MAIN, &spec, err))
        return false;
    if (!api_await(machine->dir, machine->config->start_timeout_ms, err) ||
        !describe(machine, initrd, version, err) ||
        !api_put(machine->dir, "/actions", json_pack("{s:s}", "action_type", "InstanceStart"), err))
        return explain(machine, err);
    return exports_start(machine, err);
}

const driver_t firecracker_driver = {
    .name = "firecracker",
    .id_prefix = "fc-",
    .share_type = SHARE_9P,
    .check_share = exports_check,
    .check = check,
    .diagnose = diagnose,
    .reserve = taps_reserve,
    .launch = launch,
    .is_unstarted = api_is_unstarted,
    .forget = taps_forget,
};
