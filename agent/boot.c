#include "agent/boot.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <linux/vm_sockets.h>

#include "agent/cmdline.h"
#include "agent/dhcp.h"
#include "agent/disks.h"
#include "agent/init.h"
#include "agent/network.h"
#include "agent/power.h"
#include "base/file.h"
#include "base/log.h"

enum {
    CONSOLE_TRIES = 500,
    CONSOLE_POLL_US = 2000,
};

static _Noreturn void give_up(int code, const err_t *err)
{
    dprintf(STDERR_FILENO, "SHED-INIT-%02d: %s\n", code, err->text);
    sync();
    power_cut();
}

static bool mount_early(const char *type, const char *path, err_t *err)
{
    mkdir(path, 0755);
    return mount(type, path, type, MS_NOSUID, NULL) == 0 || err_errno(err, "cannot mount %s", path);
}

// The kernel opens the console for us only if the initramfs has a node for it.
static void open_console(void)
{
    for (int fd = 0; fd < 3; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/console", O_RDWR | O_NOCTTY) < 0)
            open("/dev/null", O_RDWR);
}

// Each file is removed once loaded, since the initramfs is memory. A module that matters shows its
// absence in the step that needs it.
static void load_modules(const char *folder)
{
    autostrv strv_t names = {0};
    err_t err;
    if (!dir_list(folder, &names, &err))
        log_warn("%s", err.text);
    for (size_t i = 0; i < names.count; i++) {
        if (!str_ends(names.items[i], ".ko"))
            continue;
        autofree char *path = path_join(folder, names.items[i]);
        autoclose int fd = open(path, O_RDONLY | O_CLOEXEC);
        // ENODEV is a module for a processor feature that this machine lacks.
        if ((fd < 0 || syscall(SYS_finit_module, fd, "", 0) != 0) && errno != EEXIST &&
            errno != ENODEV)
            log_warn("cannot load %s: %s", path, strerror(errno));
        unlink(path);
    }
}

// The console is one of these devices, and appears a moment after its driver.
static void attach_pci(void)
{
    load_modules("/modules/pci");
    autoclose int console = -1;
    for (int i = 0; i < CONSOLE_TRIES && (console = open("/dev/console", O_RDWR | O_NOCTTY)) < 0;
         i++)
        usleep(CONSOLE_POLL_US);
    for (int fd = 0; console >= 0 && fd < 3; fd++)
        dup2(console, fd);
}

// The child keeps the initramfs as its root while we move on to the disks.
static pid_t start_network(const cmdline_t *cmdline)
{
    pid_t pid = fork();
    if (pid > 0)
        return pid;
    load_modules("/modules/late");
    if (cmdline->shares)
        load_modules("/modules/shares");
    err_t err;
    if (!network_configure(cmdline, &err))
        log_warn("%s", err.text);
    if (pid == 0)
        _exit(0);
    return pid;
}

static bool listen_on_vsock(listeners_t *listeners, err_t *err)
{
    for (listener_t *each = listeners->items; each < listeners->items + listeners->count; each++) {
        struct sockaddr_vm place = {
            .svm_family = AF_VSOCK, .svm_cid = VMADDR_CID_ANY, .svm_port = (unsigned)each->port};
        each->fd = socket(AF_VSOCK, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (each->fd < 0 || bind(each->fd, (struct sockaddr *)&place, sizeof place) != 0 ||
            listen(each->fd, SOMAXCONN) != 0)
            return err_errno(err, "cannot listen on vsock port %d", each->port);
    }
    return true;
}

void boot_run(void)
{
    err_t err;
    if (!mount_early("devtmpfs", "/dev", &err))
        give_up(BOOT_NO_KERNEL_SUPPORT, &err);
    open_console();
    if (!mount_early("proc", "/proc", &err))
        give_up(BOOT_NO_KERNEL_SUPPORT, &err);
    const cmdline_t cmdline = *cmdline_get();

    load_modules("/modules");
    if (cmdline.pci)
        attach_pci();
    pid_t network = start_network(&cmdline);
    // Listening early lets the host's call wait in the backlog, to be answered without delay.
    listeners_t listeners = serve_ports();
    if (!listen_on_vsock(&listeners, &err))
        give_up(BOOT_NO_KERNEL_SUPPORT, &err);
    unlink("/init");
    if (!disks_enter_root(cmdline.lower, cmdline.upper, &err))
        give_up(err.code, &err);
    // Until there is a lease, this stands in place of whatever resolver the image names.
    const char *dns = cmdline.dhcp ? "127.0.0.1" : cmdline.dns;
    if (init_prepare(cmdline.name ? cmdline.name : "shed", cmdline.id, dns, &err)) {
        if (cmdline.modules && !disks_mount_modules(cmdline.modules, &err))
            log_warn("%s", err.text);
        if (network > 0)
            waitpid(network, NULL, 0);
        if (cmdline.dhcp)
            dhcp_start(&cmdline);
        init_run(&listeners, &err);
    }
    give_up(BOOT_SWITCH_ROOT, &err);
}
