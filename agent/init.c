#include "agent/init.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/identity.h"
#include "agent/keeper.h"
#include "agent/power.h"
#include "agent/process.h"
#include "base/file.h"
#include "base/log.h"

#define AGENT_COPY "/run/shed/shed-agent"
#define AGENT_ON_PATH "/usr/local/bin/shed-agent"
#define IMAGE_INIT "/sbin/init"
#define SYSTEMD_MARK "/run/systemd/system"
#define BUS_SOCKET "/run/dbus/system_bus_socket"

typedef struct {
    const char *type, *path;
    unsigned long flags;
    const char *options;
} filesystem_t;

// systemd leaves alone whatever is mounted already, so it hides no file that a command made first.
static const filesystem_t filesystems[] = {
    {"proc", "/proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL},
    {"sysfs", "/sys", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL},
    {"devtmpfs", "/dev", MS_NOSUID, "mode=755"},
    {"devpts", "/dev/pts", MS_NOSUID | MS_NOEXEC, "gid=5,mode=620,ptmxmode=666"},
    {"tmpfs", "/dev/shm", MS_NOSUID | MS_NODEV, "mode=1777"},
    {"tmpfs", "/run", MS_NOSUID | MS_NODEV, "mode=755,size=20%"},
    {"tmpfs", "/run/lock", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=1777,size=5m"},
    {"tmpfs", "/tmp", MS_NOSUID | MS_NODEV, "mode=1777,nr_inodes=1m"},
};

static const char *const device_links[][2] = {
    {"/dev/fd", "/proc/self/fd"},
    {"/dev/stdin", "/proc/self/fd/0"},
    {"/dev/stdout", "/proc/self/fd/1"},
    {"/dev/stderr", "/proc/self/fd/2"},
};

// These take the place of systemd's own rules, which would empty /tmp seconds into the boot.
static const char *const tmpfiles_rules[][2] = {
    {"/run/tmpfiles.d/tmp.conf", "d /tmp 1777 root root -\nd /var/tmp 1777 root root -\n"},
    {"/run/tmpfiles.d/x11.conf", "d /tmp/.X11-unix 1777 root root -\n"},
};

static bool mount_once(const filesystem_t *filesystem, err_t *err)
{
    struct statx status;
    if (statx(AT_FDCWD, filesystem->path, 0, 0, &status) != 0)
        mkdir(filesystem->path, 0755);
    else if (status.stx_attributes & STATX_ATTR_MOUNT_ROOT)
        return true;
    return mount(filesystem->type, filesystem->path, filesystem->type, filesystem->flags,
                 filesystem->options) == 0 ||
           err_errno(err, "cannot mount %s", filesystem->path);
}

static bool copy_agent(err_t *err)
{
    mkdir("/run/shed", 0755);
    autoclose int from = open("/proc/self/exe", O_RDONLY | O_CLOEXEC);
    autoclose int to = open(AGENT_COPY, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0755);
    ssize_t count = -1;
    while (from >= 0 && to >= 0 && (count = sendfile(to, from, NULL, GIB)) > 0)
        continue;
    return count == 0 || err_errno(err, "cannot write " AGENT_COPY);
}

static void link_agent(void)
{
    char target[sizeof AGENT_COPY + 1] = {0};
    if (readlink(AGENT_ON_PATH, target, sizeof target - 1) > 0 && str_equal(target, AGENT_COPY))
        return;
    mkdir("/usr", 0755);
    mkdir("/usr/local", 0755);
    mkdir("/usr/local/bin", 0755);
    unlink(AGENT_ON_PATH);
    if (symlink(AGENT_COPY, AGENT_ON_PATH) != 0)
        log_warn("cannot link " AGENT_ON_PATH ": %s", strerror(errno));
}

bool init_prepare(const char *name, const char *dns, err_t *err)
{
    umask(0022);
    for (size_t i = 0; i < ARRAY_LEN(filesystems); i++)
        if (!mount_once(&filesystems[i], err))
            return false;
    for (size_t i = 0; i < ARRAY_LEN(device_links); i++)
        if (symlink(device_links[i][1], device_links[i][0]) != 0 && errno != EEXIST)
            return err_errno(err, "cannot link %s", device_links[i][0]);
    mkdir("/run/tmpfiles.d", 0755);
    for (size_t i = 0; i < ARRAY_LEN(tmpfiles_rules); i++)
        if (!identity_put_file(tmpfiles_rules[i][0], tmpfiles_rules[i][1], err))
            return false;

    autofree char *hostname = identity_write("/etc", name, dns);
    if (sethostname(hostname, strlen(hostname)) != 0)
        log_warn("cannot set the host name to %s: %s", hostname, strerror(errno));
    link_agent();
    return copy_agent(err);
}

// Lets an early `systemctl` wait for systemd instead of failing. It looks for the folder and then
// calls the socket, which systemd inherits and, by its address, takes for that of dbus.socket.
static int open_bus_early(void)
{
    mkdir("/run/systemd", 0755);
    mkdir(SYSTEMD_MARK, 0755);
    mkdir("/run/dbus", 0755);
    const struct sockaddr_un address = {AF_UNIX, BUS_SOCKET};
    autoclose int bus = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    bool listening = bind(bus, (const struct sockaddr *)&address, sizeof address) == 0 &&
                     chmod(BUS_SOCKET, 0666) == 0 && listen(bus, SOMAXCONN) == 0;
    return listening ? fd_take(&bus) : -1;
}

// Returns if the image has no systemd, or a broken one.
static void become_systemd(void)
{
    autofree char *program = realpath(IMAGE_INIT, NULL);
    if (!program || !str_ends(program, "/systemd"))
        return;
    autoclose int bus = open_bus_early();
    // Process 1 drops a signal that it does not expect yet, unless the signal is blocked.
    sigset_t held;
    sigemptyset(&held);
    sigaddset(&held, SIGNAL_POWEROFF);
    sigprocmask(SIG_SETMASK, &held, NULL);
    execl(IMAGE_INIT, IMAGE_INIT, NULL);
    log_warn("cannot run " IMAGE_INIT ": %s; going on without it", strerror(errno));
    rmdir(SYSTEMD_MARK);
    unlink(BUS_SOCKET);
    process_block_signals();
}

static _Noreturn void reap_until_poweroff(void)
{
    const filesystem_t cgroups = {"cgroup2", "/sys/fs/cgroup", MS_NOSUID | MS_NODEV | MS_NOEXEC,
                                  NULL};
    err_t err;
    if (!mount_once(&cgroups, &err))
        log_warn("%s", err.text);
    reboot(RB_DISABLE_CAD);
    // Beside our own: Ctrl-Alt-Del, and what BusyBox's reboot, halt and poweroff send.
    const int signals[] = {SIGCHLD, SIGNAL_POWEROFF, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
    sigset_t awaited;
    sigemptyset(&awaited);
    for (size_t i = 0; i < ARRAY_LEN(signals); i++)
        sigaddset(&awaited, signals[i]);
    for (;;) {
        while (waitpid(-1, NULL, WNOHANG) > 0)
            continue;
        int number = sigwaitinfo(&awaited, NULL);
        if (number > 0 && number != SIGCHLD)
            power_shut_down();
    }
}

void init_run(listeners_t *listeners, err_t *err)
{
    process_block_signals();
    if (!keeper_start(AGENT_COPY, listeners, err))
        return;
    become_systemd();
    reap_until_poweroff();
}
