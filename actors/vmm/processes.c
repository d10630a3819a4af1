#include "actors/vmm/processes.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/file.h"

#define CONSOLE "console"

enum {
    GRACE_MS = 2000, // from SIGTERM to SIGKILL
    CONSOLE_DRAIN_MS = 1000,
};

static char *pid_file(const char *dir, const char *role)
{
    return xasprintf("%s/%s.pid", dir, role);
}

bool machine_spawn(const machine_t *machine, const char *role, const proc_spec_t *spec, err_t *err)
{
    proc_spec_t placed = *spec;
    placed.cwd = machine->dir;
    placed.output = spec->output ? spec->output : machine->console;
    autofree char *file = pid_file(machine->dir, role);
    return daemon_start(&placed, file, err);
}

bool processes_find(const instance_t *instance, const char *role, daemon_t *found)
{
    autofree char *file = pid_file(instance->dir, role);
    return daemon_find(file, found);
}

bool processes_run(const instance_t *instance, const char *role)
{
    daemon_t found;
    bool runs = processes_find(instance, role, &found);
    fd_close(&found.exit_fd);
    return runs;
}

bool processes_observe(const instance_t *instance, record_t *record)
{
    daemon_t found;
    bool runs = processes_find(instance, MACHINE_MAIN, &found);
    fd_close(&found.exit_fd);
    pid_t pid = runs ? found.pid : 0;
    shed_status_t status = runs ? SHED_RUNNING : SHED_STOPPED;
    bool changed = pid != record->pid || status != record->status;
    record->pid = pid;
    record->status = status;
    return changed;
}

bool processes_lost(const instance_t *instance, const char *role)
{
    autofree char *file = pid_file(instance->dir, role);
    return path_exists(file) && !processes_run(instance, role);
}

bool processes_wait(const instance_t *instance, const char *role, int64_t timeout_ms)
{
    autofree char *file = pid_file(instance->dir, role);
    return daemon_wait(file, timeout_ms);
}

int processes_start_console(const instance_t *instance, err_t *err)
{
    autofree char *program = proc_find_own("shed-console", err);
    int ends[2];
    if (!program || (pipe2(ends, O_CLOEXEC) != 0 && !err_errno(err, "cannot make a pipe")))
        return -1;
    autoclose int reader = ends[0], writer = ends[1];
    // The last run's log is kept, as it tells why that run ended.
    rename(instance->console_log, instance->earlier_log);
    autofree char *file = pid_file(instance->dir, CONSOLE);
    const proc_spec_t spec = {
        .argv = STRINGS(program, instance->console_log), .cwd = instance->dir, .input = reader};
    return daemon_start(&spec, file, err) ? fd_take(&writer) : -1;
}

bool processes_end(const instance_t *instance, err_t *err)
{
    autofree char *main = pid_file(instance->dir, MACHINE_MAIN);
    autofree char *console = pid_file(instance->dir, CONSOLE);
    autostrv strv_t entries = {0};
    // The pid file may be the only sign left that the shed ran until now, as after a reboot.
    if (path_exists(main))
        instance_touch(instance);
    if (!daemon_end(main, GRACE_MS, err) || !dir_list(instance->dir, &entries, err))
        return false;
    for (size_t i = 0; i < entries.count; i++) {
        autofree char *file = path_join(instance->dir, entries.items[i]);
        if (str_ends(file, ".pid") && !str_equal(file, console) && !daemon_end(file, GRACE_MS, err))
            return false;
        if (str_ends(file, ".sock"))
            unlink(file);
    }
    // The logger ends by itself once it has written the others' last words.
    daemon_wait(console, CONSOLE_DRAIN_MS);
    return daemon_end(console, GRACE_MS, err);
}
