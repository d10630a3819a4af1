#include "actors/vmm/lifecycle.h"

#include "actors/vmm/clone.h"
#include "actors/vmm/extend.h"
#include "actors/vmm/foreign.h"
#include "actors/vmm/hooks.h"
#include "actors/vmm/processes.h"
#include "actors/vmm/shares.h"
#include "base/file.h"
#include "base/log.h"
#include "base/text.h"
#include "base/units.h"

#define CONSOLE_TAIL_BYTES (2 * KIB)
// For a guest that is alive; one that falls silent loses its channel, which ends the wait.
#define FLUSH_TIMEOUT_MS (10 * MINUTE_MS)
// How long after its channel breaks a hypervisor may take to exit.
#define EXIT_LAG_MS SECOND_MS
// The longest wait for a guest that is to be deleted, or whose file server has failed.
#define BRIEF_PATIENCE_MS (5 * SECOND_MS)

static bool is_running(const lifecycle_t *shed)
{
    return processes_run(&shed->instance, MACHINE_MAIN);
}

static void on_machine_exit(UNUSED struct ev_loop *loop, ev_io *watcher, UNUSED int events)
{
    worker_interrupt(watcher->data);
}

// Has the process's exit interrupt the worker's call, and tells whether it runs now.
static bool watch_exit(const lifecycle_t *shed, const char *role, ev_io *exit)
{
    daemon_t process;
    bool runs = processes_find(&shed->instance, role, &process);
    ev_io_init(exit, on_machine_exit, process.exit_fd, EV_READ);
    exit->data = shed->worker;
    if (process.exit_fd >= 0)
        ev_io_start(actor_loop(shed->worker), exit);
    return runs;
}

static void unwatch_exit(const lifecycle_t *shed, ev_io *exit)
{
    ev_io_stop(actor_loop(shed->worker), exit);
    fd_close(&exit->fd);
}

// Asks the edge actor something of the guest, and gives up at once if the machine exits.
static bool ask_guest(lifecycle_t *shed, const msg_t *msg, int64_t timeout_ms, err_t *err)
{
    ev_io exit;
    bool done = (watch_exit(shed, MACHINE_MAIN, &exit) || err_set(err, "the machine has exited")) &&
                worker_do(shed->worker, ACTOR_EDGE, msg, timeout_ms, err);
    unwatch_exit(shed, &exit);
    return done;
}

bool lifecycle_ping(lifecycle_t *shed, int64_t timeout_ms, err_t *err)
{
    return ask_guest(shed, MSG(guest_await, .name = shed->record.name), timeout_ms, err);
}

static bool attach(lifecycle_t *shed, err_t *err)
{
    bool per_port = shed->driver->socket_per_port;
    autofree char *socket =
        path_join(shed->instance.dir, per_port ? MACHINE_PORT_SOCKETS : MACHINE_SOCKET);
    return worker_do(shed->worker, ACTOR_EDGE,
                     MSG(guest_attach, .name = shed->record.name, .backend = shed->record.backend,
                         .socket = socket, .per_port = per_port),
                     TIMEOUT_QUICK_MS, err);
}

static bool end_machine(lifecycle_t *shed, err_t *err)
{
    const instance_t *instance = &shed->instance;
    return processes_end(instance, err) &&
           (!shed->driver->release || shed->driver->release(instance->dir, instance->upper, err));
}

// A Go server on the same folders may have started the shed since its record was first read.
static bool check_released(const lifecycle_t *shed, err_t *err)
{
    autorecord record_t stored = {0};
    return is_running(shed) || !instance_load(&shed->instance, &stored, &(err_t){0}) ||
           instance_check_released(&stored, err) ||
           err_wrap(err, "shed '%s' cannot be used", shed->record.name);
}

bool lifecycle_ensure_stopped(lifecycle_t *shed, err_t *err)
{
    return is_running(shed) ? err_code(err, ERR_SHED_NOT_STOPPED,
                                       "shed '%s' is running; stop it first", shed->record.name)
                            : check_released(shed, err) && end_machine(shed, err);
}

// Ends the shed's processes, whatever the guest is doing.
static bool halt(lifecycle_t *shed, err_t *err)
{
    worker_shield(shed->worker);
    worker_do(shed->worker, ACTOR_EDGE, MSG(guest_detach, .name = shed->record.name),
              TIMEOUT_QUICK_MS, &(err_t){0});
    return end_machine(shed, err);
}

// Copies the processes' state into the record, and tells whether that changed it.
static bool observe(lifecycle_t *shed)
{
    record_t *record = &shed->record;
    bool changed = processes_observe(&shed->instance, record);
    if (shed->driver->guest_address)
        str_set(&record->ip_address,
                record->status == SHED_RUNNING ? shed->driver->guest_address : NULL);
    return changed;
}

// Nothing depends on the stored status, so a full disk must not fail a start or a stop over it.
static void note_status(lifecycle_t *shed)
{
    err_t err;
    if (observe(shed) && !instance_save(&shed->instance, &shed->record, &err))
        log_warn("%s", err.text);
}

static bool launch(lifecycle_t *shed, const msg_image_ready_t *image, err_t *err)
{
    bool foreign = foreign_image(shed, image);
    const char *kernel = image->kernel ? image->kernel : shed->config->kernel_path;
    if (foreign && !kernel)
        return err_set(err, "its image has an initrd and no kernel; set %s.kernel_path",
                       shed->driver->name);
    automsg msg_t *reply = NULL;
    if (!foreign_note(shed, foreign, err) || !shares_gather(shed, &reply, err))
        return false;
    const msg_image_ready_t *for_shares = reply ? MSG_AS(image_ready, reply) : NULL;
    if (shed->driver->reserve &&
        !shed->driver->reserve(&shed->instance, shed->config, &shed->record, err))
        return false;
    autoclose int console = processes_start_console(&shed->instance, err);
    const machine_t machine = {
        .name = shed->record.name,
        .id = shed->record.id,
        .dir = shed->instance.dir,
        .config = shed->config,
        .record = &shed->record,
        .cpus = (int)shed->record.cpus,
        .memory_mb = (int)shed->record.memory_mb,
        .upper = shed->instance.upper,
        .lower = image->lower,
        .kernel = for_shares ? for_shares->kernel : kernel,
        .initrd = image->initrd,
        .modules = for_shares ? for_shares->modules : image->modules,
        .module_disk = for_shares ? for_shares->lower : NULL,
        .console = console,
        .shares = shed->shares,
    };
    return console >= 0 && shed->driver->launch(&machine, err);
}

// Rewrites the error of a boot that did not reach the agent, after ending the machine.
static bool explain_boot_failure(lifecycle_t *shed, err_t *err)
{
    bool timed_out = err->code == ERR_TIMEOUT;
    bool exited = !timed_out && processes_wait(&shed->instance, MACHINE_MAIN, EXIT_LAG_MS);
    if (!timed_out && !exited && !processes_lost(&shed->instance, MACHINE_LINK))
        return false;
    halt(shed, &(err_t){0});
    autofree char *tail = file_tail(shed->instance.console_log, CONSOLE_TAIL_BYTES);
    const char *said = text_trim(tail);
    autofree char *why =
        timed_out
            ? xasprintf("its agent did not answer within %s (%s.start_timeout)",
                        duration_format(shed->config->start_timeout_ms).text, shed->driver->name)
            : xasprintf("%s before its agent answered",
                        exited ? "the machine exited" : "shed-vsock ended");
    return err_set(err, "shed '%s' did not boot: %s. %s%s", shed->record.name, why,
                   *said ? "The console log ends:\n" : "The console log is empty.", said);
}

// A stop outwaits a lost link, while the guest flushes by itself. A boot has nothing to wait for.
static bool agent_answers(lifecycle_t *shed, int64_t timeout_ms, err_t *err)
{
    if (!attach(shed, err))
        return false;
    ev_io exit;
    bool linked =
        watch_exit(shed, MACHINE_LINK, &exit) || !processes_lost(&shed->instance, MACHINE_LINK);
    bool answered = linked ? lifecycle_ping(shed, timeout_ms, err) : err_set(err, "it has no link");
    unwatch_exit(shed, &exit);
    return answered;
}

// Gives a boot that may hang a quarter of its time, and begins it again if it has said nothing.
static bool await_agent(lifecycle_t *shed, const msg_image_ready_t *image, err_t *err)
{
    const int64_t whole = shed->config->start_timeout_ms;
    const int64_t first = shed->driver->may_hang_at_boot ? whole / 4 : whole;
    bool answered = agent_answers(shed, first, err);
    if (!answered && err->code == ERR_TIMEOUT && first < whole) {
        autofree char *said = file_tail(shed->instance.console_log, CONSOLE_TAIL_BYTES);
        if (!*said) {
            log_info("shed '%s' is silent; booting it again", shed->record.name);
            worker_say(shed->worker, "The guest is silent; booting it again...");
            if (!end_machine(shed, err) || !launch(shed, image, err))
                return false;
            note_status(shed);
        }
        answered = agent_answers(shed, *said ? whole - first : whole, err);
    }
    return answered || (!worker_cancelled(shed->worker) && explain_boot_failure(shed, err));
}

// Makes a guest whose agent has answered ready for use. A failure undoes the create or the start.
static bool furnish(lifecycle_t *shed, bool first_boot, err_t *err)
{
    if (!shares_mount(shed, err))
        return false;
    extend_guest(shed, shed->config->start_timeout_ms);
    if (first_boot) // a copied disk has been provisioned already
        return shed->disk || (clone_repo(shed, err) && hooks_on_create(shed, err));
    return hooks_on_start(shed, err);
}

static msg_t *ensure_image(lifecycle_t *shed, const char *ref, err_t *err)
{
    return worker_call(shed->worker, ACTOR_STORE,
                       MSG(image_ensure, .ref = ref, .backend = shed->driver->name,
                           .needs_kernel = !shed->driver->shares_kernel),
                       TIMEOUT_SLOW_MS, err);
}

static bool make_disk(lifecycle_t *shed, const msg_image_ready_t *image, err_t *err)
{
    if (shed->disk)
        return instance_take_upper(&shed->instance, shed->disk, err);
    worker_say(shed->worker, "Creating the disk (%s)...",
               size_format(shed->record.upper_size_bytes).text);
    return foreign_image(shed, image)
               ? foreign_make_upper(shed, err)
               : instance_make_upper(&shed->instance, shed->record.upper_size_bytes, err);
}

static bool build_and_boot(lifecycle_t *shed, const msg_image_ready_t *image, const char *how,
                           err_t *err)
{
    if (!make_disk(shed, image, err))
        return false;
    worker_say(shed->worker, "Booting (%s, %s)...", shed->driver->name, how);
    if (!launch(shed, image, err))
        return false;
    // The record is flushed while the guest boots.
    observe(shed);
    return instance_save(&shed->instance, &shed->record, err) && await_agent(shed, image, err) &&
           furnish(shed, true, err) && instance_commit(&shed->instance, err);
}

// An earlier create of this name may have failed to undo itself.
static bool clear_remains(lifecycle_t *shed, err_t *err)
{
    return !instance_is_rubbish(&shed->instance) ||
           (end_machine(shed, err) && instance_remove(&shed->instance, err));
}

bool lifecycle_create(lifecycle_t *shed, err_t *err)
{
    const char *how;
    if (!shares_pin(shed, err) || !shed->driver->check(shed->config, &how, err))
        return false;
    // A copied disk fits only the very image that it was made on.
    const char *ref = shed->disk ? shed->record.lower_digest : shed->record.image;
    automsg msg_t *reply = ensure_image(shed, ref, err);
    if (!reply)
        return false;
    const msg_image_ready_t *image = MSG_AS(image_ready, reply);
    str_set(&shed->record.lower_digest, image->digest);
    str_set(&shed->record.upper_path, shed->instance.upper);
    if (!clear_remains(shed, err) || !instance_begin(&shed->instance, &shed->record, err))
        return false;
    if (build_and_boot(shed, image, how, err))
        return true;
    err_t undo;
    if (!lifecycle_delete(shed, &undo))
        log_error("cannot clear away the failed shed '%s': %s", shed->record.name, undo.text);
    return false;
}

bool lifecycle_start(lifecycle_t *shed, err_t *err)
{
    const char *how;
    if (!check_released(shed, err) || !shed->driver->check(shed->config, &how, err))
        return false;
    if (!path_exists(shed->instance.upper))
        return err_set(err, "the disk of shed '%s' is missing: %s", shed->record.name,
                       shed->instance.upper);
    automsg msg_t *reply = ensure_image(shed, shed->record.lower_digest, err);
    // Two machines on one disk would destroy it.
    if (!reply || !end_machine(shed, err))
        return false;
    worker_say(shed->worker, "Booting (%s, %s)...", shed->driver->name, how);
    const msg_image_ready_t *image = MSG_AS(image_ready, reply);
    bool launched = launch(shed, image, err);
    if (launched)
        note_status(shed);
    bool started = launched && await_agent(shed, image, err) && furnish(shed, false, err);
    if (!started && !shed->usable)
        halt(shed, &(err_t){0});
    note_status(shed);
    return started;
}

bool lifecycle_control(lifecycle_t *shed, const char *op, json_t *arguments, int64_t timeout_ms,
                       err_t *err)
{
    if (foreign_runs(shed))
        return foreign_control(shed, op, arguments, timeout_ms, err);
    return ask_guest(
        shed, MSG(guest_control, .name = shed->record.name, .op = op, .arguments = arguments),
        timeout_ms, err);
}

// Shares are left out, since a file server that has failed would hold this up for ever.
static bool flush_disks(lifecycle_t *shed, int64_t timeout_ms, err_t *err)
{
    autojson json_t *root_only = shares_served(shed) ? json_pack("{s:[s]}", "paths", "/") : NULL;
    return lifecycle_control(shed, "sync", root_only, timeout_ms, err);
}

static int64_t brief_patience(const lifecycle_t *shed)
{
    int64_t patience = shed->config->stop_timeout_ms;
    return patience < BRIEF_PATIENCE_MS ? patience : BRIEF_PATIENCE_MS;
}

// Shortens `*patience` if the guest cannot be expected to shut down.
static bool finish_writing(lifecycle_t *shed, int64_t *patience, err_t *err)
{
    if (!lifecycle_ping(shed, shed->config->stop_timeout_ms, err))
        return false;
    // The hook lives in the project, and needs its mounts to work.
    if (shares_served(shed) && !shares_flush(shed, *patience))
        *patience = brief_patience(shed);
    else if (!shares_unmounted(shed))
        hooks_on_stop(shed);
    worker_say(shed->worker, "Flushing the disks...");
    return flush_disks(shed, FLUSH_TIMEOUT_MS, err);
}

// Gets the guest to flush its disks and power off. Whatever it does, the caller ends it.
static void shut_down(lifecycle_t *shed)
{
    int64_t patience = shed->config->stop_timeout_ms;
    err_t err;
    if (!finish_writing(shed, &patience, &err)) {
        if (!processes_wait(&shed->instance, MACHINE_MAIN, EXIT_LAG_MS))
            worker_warn(shed->worker,
                        "shed '%s' does not answer and is being powered off; what it wrote last "
                        "may be lost (%s)",
                        shed->record.name, err.text);
        return;
    }
    worker_say(shed->worker, "Shutting down...");
    lifecycle_control(shed, "poweroff", NULL, patience, &err);
    if (processes_wait(&shed->instance, MACHINE_MAIN, patience))
        return;
    flush_disks(shed, patience, &err);
    worker_warn(shed->worker,
                "shed '%s' did not shut down within %s (%s.stop_timeout) and is being powered "
                "off; its disks were flushed first",
                shed->record.name, duration_format(patience).text, shed->driver->name);
}

bool lifecycle_stop(lifecycle_t *shed, err_t *err)
{
    worker_shield(shed->worker);
    if (is_running(shed))
        shut_down(shed);
    if (!halt(shed, err))
        return false;
    // What the guest wrote without asking for a flush is still in the host's cache.
    if (shed->record.status == SHED_RUNNING && !file_sync(shed->instance.upper, err))
        worker_warn(shed->worker, "%s", err->text);
    note_status(shed);
    return true;
}

bool lifecycle_adopt(lifecycle_t *shed, err_t *err)
{
    worker_shield(shed->worker);
    instance_tidy(&shed->instance);
    if (!is_running(shed) || processes_lost(&shed->instance, MACHINE_LINK))
        return lifecycle_stop(shed, err);
    if (shed->driver->is_unstarted && shed->driver->is_unstarted(shed->instance.dir))
        return halt(shed, err) && lifecycle_stop(shed, err);
    // Work done in it would land on its own disk, and be hidden by the mounts at its next start.
    if (shares_unmounted(shed)) {
        log_warn("shed '%s' was cut off before its mounts; stopping it", shed->record.name);
        return attach(shed, err) && lifecycle_stop(shed, err);
    }
    note_status(shed);
    if (!attach(shed, err))
        return false;
    extend_guest(shed, BRIEF_PATIENCE_MS);
    return true;
}

bool lifecycle_delete(lifecycle_t *shed, err_t *err)
{
    worker_shield(shed->worker);
    if (is_running(shed) && shares_served(shed))
        shares_flush(shed, brief_patience(shed));
    if (!instance_condemn(&shed->instance, err) || !halt(shed, err))
        return false;
    if (shed->driver->forget)
        shed->driver->forget(&shed->instance, shed->config, &shed->record);
    return instance_remove(&shed->instance, err);
}
