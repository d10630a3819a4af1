#include "agent/init.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "agent/adopt.h"
#include "agent/identity.h"
#include "agent/keeper.h"
#include "agent/power.h"
#include "agent/process.h"
#include "agent/systemd.h"
#include "base/file.h"
#include "base/log.h"
#include "proto/traces.h"

#define AGENT_COPY "/run/shed/shed-agent"
#define AGENT_ON_PATH "/usr/local/bin/shed-agent"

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

bool init_prepare(const char *name, const char *id, const char *dns, err_t *err)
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

    autofree char *hostname = identity_write("/etc", name, id, dns);
    if (sethostname(hostname, strlen(hostname)) != 0)
        log_warn("cannot set the host name to %s: %s", hostname, strerror(errno));
    link_agent();
    if (!traces_undo(TRACES_JOURNAL, err))
        log_warn("%s", err->text);
    adopt_image();
    mkdir("/run/shed", 0755);
    return process_copy_program(AGENT_COPY, 0755) || err_errno(err, "cannot write " AGENT_COPY);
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
    autoclose int subscriber = systemd_make_subscriber(); // which the keeper holds open
    if (!keeper_start(AGENT_COPY, listeners, err))
        return;
    systemd_become(subscriber);
    reap_until_poweroff();
}
