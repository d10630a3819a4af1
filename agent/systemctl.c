#include "agent/systemctl.h"

#include <errno.h>
#include <ev.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "agent/process.h"
#include "base/file.h"
#include "base/text.h"

// Longer than the 90 s that systemd gives a unit to start.
#define PATIENCE_S 120.0

enum {
    OUTPUT_MAX = 512
};

typedef struct {
    int output;
    ev_child child;
    ev_timer deadline;
    systemctl_fn *on_end;
    void *context;
} run_t;

static void on_ended(struct ev_loop *loop, ev_child *watcher, UNUSED int events)
{
    autofree run_t *run = watcher->data;
    bool late = !ev_is_active(&run->deadline);
    ev_child_stop(loop, watcher);
    ev_timer_stop(loop, &run->deadline);
    char bytes[OUTPUT_MAX];
    ssize_t count = pread(run->output, bytes, sizeof bytes, 0);
    close(run->output);
    autofree char *output = text_clean(bytes, count > 0 ? (size_t)count : 0, TEXT_ONE_LINE);
    run->on_end(run->context, watcher->rstatus == 0,
                late ? "systemctl did not finish in two minutes" : text_trim(output));
}

static void on_deadline(UNUSED struct ev_loop *loop, ev_timer *timer, UNUSED int events)
{
    const run_t *run = timer->data;
    kill(run->child.pid, SIGKILL);
}

static _Noreturn void become_systemctl(const char *const *arguments, int output)
{
    strv_t argv = {0};
    strv_add(&argv, "systemctl");
    strv_extend(&argv, arguments);
    dup2(output, STDOUT_FILENO);
    dup2(output, STDERR_FILENO);
    process_close_others(-1);
    process_shield_from_oom(false);
    process_reset_signals();
    execvp(argv.items[0], argv.items);
    dprintf(STDERR_FILENO, "cannot run systemctl: %s", strerror(errno));
    _exit(1);
}

void systemctl_run(const char *const *arguments, systemctl_fn *on_end, void *context)
{
    autoclose int output = memfd_create("systemctl", MFD_CLOEXEC);
    pid_t pid = output < 0 ? -1 : process_fork();
    if (pid == 0)
        become_systemctl(arguments, output);
    if (pid < 0) {
        autofree char *problem = xasprintf("cannot start systemctl: %s", strerror(errno));
        on_end(context, false, problem);
        return;
    }
    run_t *run = xcalloc(1, sizeof *run);
    *run = (run_t){.output = fd_take(&output), .on_end = on_end, .context = context};
    ev_child_init(&run->child, on_ended, pid, 0);
    ev_timer_init(&run->deadline, on_deadline, PATIENCE_S, 0);
    run->child.data = run->deadline.data = run;
    ev_child_start(EV_DEFAULT, &run->child);
    ev_timer_start(EV_DEFAULT, &run->deadline);
}
