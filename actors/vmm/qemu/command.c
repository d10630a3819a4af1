// Describes a shed to QEMU and to the guest's kernel, with the reason for each choice.
#include "actors/vmm/qemu/command.h"

#include <inttypes.h>

#include "actors/vmm/boot.h"
#include "actors/vmm/helpers/net/addresses.h"

enum {
    GUEST_HZ = 250 // Debian's; with another rate, only the kernel's short busy waits are off
};

// All that QEMU can emulate, so programs built for recent processors run, less three features that
// slow it: five-level paging, byte-wise string copies, and a mode switch around every user access.
#define EMULATED_CPU "max,la57=off,erms=off,smap=off"

static const char *const every_boot[] = {
    "console=ttyS0",
    "quiet", // errors still show; the rest would cost a trap for each character
    // A panic reboots at once, and a reboot is a triple fault, which -no-reboot turns into an exit.
    "panic=-1",
    "reboot=t",
    "random.trust_cpu=on",              // RDRAND seeds the kernel, so nothing waits for randomness
    "initcall_blacklist=pci_arch_init", // a microvm has no PCI, and the search logs "Fatal"
    "8250.nr_uarts=1",                  // only one serial port to look for
    "swiotlb=noforce",   // virtio reaches all memory, so 64 MiB of bounce buffers would lie idle
    "cryptomgr.notests", // the self-tests of ciphers that Debian has tested already
    "audit=0",           // nothing reads these records but the console
    "nowatchdog",        // a busy or sleeping host looks like a lockup from inside
    NULL,
};

static const char *const emulated_boot[] = {
    "tsc=reliable",    // there is no better clock to check it against, only late timer ticks
    "no_timer_check",  // a tick that comes late is not a broken interrupt controller
    "mitigations=off", // they steer a real processor's speculation, and do not survive translation
    "init_on_alloc=0", // Linux's own default: clearing each allocation is slow here
    NULL,
};

static char *kernel_line(const machine_t *machine, const qemu_run_t *run)
{
    autostrv strv_t words = {0};
    strv_extend(&words, every_boot);
    if (!run->kvm) {
        strv_extend(&words, emulated_boot);
        // With no kvmclock and no timer to measure against, the kernel hangs unless it is told.
        strv_addf(&words, "tsc_early_khz=%" PRId64, run->tsc_khz);
        // Otherwise each further processor spends a quarter of a second measuring this.
        strv_addf(&words, "lpj=%" PRId64, run->tsc_khz * 1000 / GUEST_HZ);
    }
    boot_add_words(machine, run->mtu, &words);
    strv_addf(&words, "ip=%s::%s:%s::eth0:off:%s", NET_GUEST_ADDRESS, NET_GATEWAY_ADDRESS,
              NET_NETMASK, NET_DNS_ADDRESS);
    return strv_join(&words, " ");
}

PRINTF_LIKE(3, 4) static void option(strv_t *argv, const char *flag, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *value = xvasprintf(format, arguments);
    va_end(arguments);
    strv_extend(argv, STRINGS(flag, value));
}

// In a list of properties, QEMU reads two commas as one that belongs to the value.
static char *property_value(const char *text)
{
    autobuf buf_t value = {0};
    for (; *text; text++) {
        buf_append(&value, text, 1);
        if (*text == ',')
            buf_puts(&value, ",");
    }
    return buf_take(&value);
}

static const char *accelerator(const qemu_run_t *run)
{
    if (run->kvm)
        return "kvm";
    return run->edition.emulates_in_parallel ? "tcg" : "tcg,thread=single";
}

static void add_board(strv_t *argv, const machine_t *machine, const qemu_run_t *run)
{
    // The kernel finds the devices through ACPI, and takes the time of day from the RTC.
    option(argv, "-machine", "microvm,acpi=on,rtc=on,pit=off,pic=off,memory-backend=ram");
    option(argv, "-accel", "%s", accelerator(run));
    option(argv, "-cpu", "%s", run->kvm ? "host" : EMULATED_CPU);
    option(argv, "-smp", "%d", machine->cpus);
    option(argv, "-m", "%dM", machine->memory_mb);
    // Shared, because shed-vsock works on the guest's rings; and kept out of core dumps.
    option(argv, "-object", "memory-backend-memfd,id=ram,size=%dM,share=on,dump=off",
           machine->memory_mb);
    option(argv, "-global", "virtio-mmio.force-legacy=false");
}

// The guest names disks in this order. QEMU passes its flushes on, and locks both files.
static void add_disks(strv_t *argv, const machine_t *machine)
{
    autofree char *upper = property_value(machine->upper), *lower = property_value(machine->lower);
    option(argv, "-blockdev", "driver=file,node-name=upper,discard=unmap,filename=%s", upper);
    // By default a full host disk would pause the guest, with nobody to resume it.
    option(argv, "-device", "virtio-blk-device,drive=upper,write-cache=on,werror=report");
    option(argv, "-blockdev", "driver=file,node-name=lower,read-only=on,filename=%s", lower);
    option(argv, "-device", "virtio-blk-device,drive=lower");
}

static void add_devices(strv_t *argv, int mtu)
{
    option(argv, "-chardev", "stdio,id=console,signal=off");
    option(argv, "-serial", "chardev:console");
    option(argv, "-chardev", "socket,id=vsock,fd=%d", QEMU_VSOCK_FD);
    option(argv, "-device", "vhost-user-vsock-device,chardev=vsock");
    option(argv, "-netdev", "socket,id=net,fd=%d", QEMU_NET_FD);
    option(argv, "-device", "virtio-net-device,netdev=net,host_mtu=%d", mtu);
    // Memory that the guest frees goes back to the host.
    option(argv, "-device", "virtio-balloon-device,free-page-reporting=on");
}

// The sockets are in QEMU's working directory, and a tag holds nothing that needs quoting.
static void add_shares(strv_t *argv, const share_list_t *shares)
{
    for (size_t i = 0; i < shares->count; i++) {
        const char *tag = shares->items[i].tag;
        option(argv, "-chardev", "socket,id=%s,path=%s.sock", tag, tag);
        option(argv, "-device", "vhost-user-fs-device,chardev=%s,tag=%s", tag, tag);
    }
}

void qemu_command(const machine_t *machine, const qemu_run_t *run, strv_t *argv)
{
    autofree char *name = property_value(machine->name), *line = kernel_line(machine, run);
    strv_add(argv, machine->config->program);
    option(argv, "-name", "guest=shed-%s", name);
    strv_extend(argv, STRINGS("-nodefaults", "-no-user-config", "-display", "none", "-no-reboot"));
    // "elevateprivileges" is setuid(2) and its kin, without which QEMU cannot give up root either.
    bool jailed = run->jail && run->jail->count;
    option(argv, "-sandbox",
           "on,obsolete=deny,elevateprivileges=%s,spawn=deny,resourcecontrol=deny",
           jailed ? "allow" : "deny");
    strv_extend(argv, jailed ? strv_view(run->jail) : NULL);
    add_board(argv, machine, run);
    add_disks(argv, machine);
    add_devices(argv, run->mtu);
    add_shares(argv, &machine->shares);
    strv_extend(argv, STRINGS("-kernel", machine->kernel, "-initrd", run->initrd, "-append", line));
}
