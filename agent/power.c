#include "agent/power.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <termios.h>
#include <unistd.h>

#include "agent/cmdline.h"
#include "agent/process.h"
#include "base/mem.h"

enum {
    KILLED_MS = 1000 // for SIGKILL to take effect
};

bool power_flush_disks(void)
{
    autoclose int root = open("/", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    // The root goes first, since a stuck mount can hold up sync(2), which also reports nothing.
    bool flushed = root >= 0 && syncfs(root) == 0;
    if (!process_shares_kernel())
        sync();
    return flushed;
}

void power_shut_down(void)
{
    kill(-1, SIGTERM);
    kill(-1, SIGHUP); // interactive shells ignore SIGTERM
    kill(-1, SIGCONT);
    if (!process_outlive_children(POWER_GRACE_MS)) {
        kill(-1, SIGKILL);
        process_outlive_children(KILLED_MS);
    }
    power_flush_disks();
    mount(NULL, "/", NULL, MS_REMOUNT | MS_RDONLY, NULL);
    power_cut();
}

void power_cut(void)
{
    tcdrain(STDERR_FILENO);
    reboot(str_equal(cmdline_get()->exit, "reboot") ? RB_AUTOBOOT : RB_POWER_OFF);
    // Where that is not allowed, the exit of process 1 ends the guest.
    _exit(0);
}
