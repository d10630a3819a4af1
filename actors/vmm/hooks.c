#include "actors/vmm/hooks.h"

#include "actors/vmm/foreign.h"
#include "actors/vmm/helpers/console/console_log.h"
#include "base/file.h"
#include "base/text.h"
#include "base/units.h"
#include "proto/provision.h"

#define AGENT "/run/shed/shed-agent"
#define SHUTDOWN_MAX_MS (30 * SECOND_MS)
#define READ_TIMEOUT_MS MINUTE_MS
// Beyond a hook's own time: for the agent to end its processes, and after an install to find PATH.
#define ENDING_MS (5 * SECOND_MS)
#define INSTALL_ENDING_MS MINUTE_MS

enum {
    REASON_BYTES = 300
};

// One hook's turn.
typedef struct {
    lifecycle_t *shed;
    hook_t hook;
    int log;        // -1 until there is something to keep
    err_t *failure; // for a guest that falls silent; NULL if that is a warning like any other
    bool failed;
} turn_t;

static const char *landing_dir(const lifecycle_t *shed)
{
    return shed->record.landing_dir ? shed->record.landing_dir : GUEST_HOME;
}

// Each run has a new file, which is how a follower of the logs tells them apart.
static void keep(turn_t *turn, const char *text)
{
    err_t err;
    if (turn->log < 0) {
        autofree char *path =
            xasprintf("%s/%s.log", turn->shed->instance.dir, hook_name(turn->hook));
        unlink(path);
        turn->log = console_log_open(path, &err);
    }
    autofree char *line = xasprintf("%s\n", text);
    if (turn->log >= 0)
        console_log_append(turn->log, line, strlen(line));
}

PRINTF_LIKE(2, 3)
static bool warn(turn_t *turn, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *raw = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *text = text_clean(raw, text_fit(raw, 4 * KIB), TEXT_ONE_LINE);
    autofree char *note = xasprintf("shed: %s", text);
    keep(turn, note);
    worker_warn(turn->shed->worker, "shed '%s': %s", turn->shed->record.name, text);
    return false;
}

// After a call that got no answer: finds out whether the guest is to blame, which fails the step.
static bool fell_silent(turn_t *turn, err_t err)
{
    lifecycle_t *shed = turn->shed;
    if (!turn->failure)
        return false;
    if (err.code != ERR_SHED_UNRESPONSIVE) {
        if (lifecycle_ping(shed, shed->config->silence_timeout_ms, &err) || err.code != ERR_TIMEOUT)
            return false;
        err_set(&err, "shed '%s': its guest has not answered for %s (%s.silence_timeout)",
                shed->record.name, duration_format(shed->config->silence_timeout_ms).text,
                shed->driver->name);
    }
    keep(turn, err.text);
    err_code(turn->failure, ERR_SHED_UNRESPONSIVE, "%s, so the %s hook was given up. %s", err.text,
             hook_name(turn->hook),
             shed->usable ? "The shed is left running; wait for it, or stop it" : "Try again");
    turn->failed = true;
    return true;
}

// Most sheds have no project, and the agent can tell so without starting a process.
static bool may_have_file(turn_t *turn, int64_t timeout_ms)
{
    const lifecycle_t *shed = turn->shed;
    err_t err;
    if (!str_equal(landing_dir(shed), GUEST_HOME) ||
        worker_do(shed->worker, ACTOR_EDGE,
                  MSG(guest_control, .name = shed->record.name, .op = PROVISION_FIND_OP),
                  timeout_ms, &err))
        return true;
    // Any other error is not the agent's answer.
    return err.code != ERR_BACKEND_ERROR && turn->failure && !fell_silent(turn, err);
}

// False if there are no hooks to run.
static bool load(turn_t *turn, int64_t timeout_ms, provision_t *provision)
{
    lifecycle_t *shed = turn->shed;
    if (foreign_runs(shed))
        return turn->hook == HOOK_INSTALL && !str_equal(landing_dir(shed), GUEST_HOME) &&
               warn(turn, "no hook runs, as the image brings the Go shed's agent");
    if (!may_have_file(turn, timeout_ms))
        return false;
    err_t err;
    autofree char *path = path_join(landing_dir(shed), PROVISION_FILE);
    automsg msg_t *reply = worker_call(
        shed->worker, ACTOR_EDGE,
        MSG(guest_run, .name = shed->record.name, .argv = STRINGS(AGENT, "hook", "read", path)),
        timeout_ms, &err);
    if (!reply)
        return err.code != ERR_CANCELLED && !fell_silent(turn, err) &&
               warn(turn, "no hook runs, as %s cannot be read: %s", path, err.text);
    const msg_guest_result_t *result = MSG_AS(guest_result, reply);
    if (result->status == PROVISION_ABSENT)
        return false;
    if (result->status != 0) {
        // The guest's words go to the user, and not to the server's log.
        autofree char *said = text_clean(result->errors.data, result->errors.length, TEXT_ONE_LINE);
        said[text_fit(said, REASON_BYTES)] = '\0';
        keep(turn, said);
        worker_report(shed->worker, MSG(guest_line, .text = said));
        return warn(turn, "no hook runs, as %s cannot be read", path);
    }
    if (!provision_parse(path, result->output.data, result->output.length, provision, &err))
        return warn(turn, "no hook runs: %s", err.text);
    for (size_t i = 0; i < provision->warnings.count && turn->hook != HOOK_SHUTDOWN; i++)
        warn(turn, "%s", provision->warnings.items[i]);
    return true;
}

static void list_variables(const lifecycle_t *shed, const provision_t *provision, strv_t *env)
{
    autojson json_t *object = record_to_api(&shed->record);
    strv_add(env, "SHED_CONTAINER=true");
    mounts_add_variables(object, env);
    strv_extend(env, strv_view(&provision->env));
}

static void on_line(void *context, msg_t *line)
{
    turn_t *turn = context;
    keep(turn, MSG_AS(guest_line, line)->text);
    worker_report(turn->shed->worker, line);
}

static bool run(turn_t *turn, const provision_t *provision)
{
    lifecycle_t *shed = turn->shed;
    const char *name = hook_name(turn->hook), *script = provision->scripts[turn->hook];
    if (!script)
        return true;
    worker_say(shed->worker, "Running the %s hook...", name);
    autofree char *heading = xasprintf("shed: running %s at %s", script,
                                       timestamp_format(clock_wall_us() / 1000000 * 1000000).text);
    keep(turn, heading);
    autostrv strv_t env = {0};
    list_variables(shed, provision, &env);
    autofree char *timeout = xasprintf("%" PRId64, provision->timeout_ms);
    const int64_t deadline = clock_steady_ms() + provision->timeout_ms;
    err_t err;
    automsg msg_t *reply = worker_follow(
        shed->worker, ACTOR_EDGE,
        MSG(guest_run, .name = shed->record.name, .env = strv_view(&env), .follow = true,
            .argv = STRINGS(AGENT, "hook", "run", name, timeout, landing_dir(shed), script),
            .root = true),
        provision->timeout_ms + (turn->hook == HOOK_INSTALL ? INSTALL_ENDING_MS : ENDING_MS),
        on_line, turn, &err);
    int64_t status = reply ? MSG_AS(guest_result, reply)->status : -1;
    if (status == 0 || (!reply && (err.code == ERR_CANCELLED || fell_silent(turn, err))))
        return status == 0;
    // A hook may exit with that status by itself. The guest's clock may run a little fast.
    bool late = clock_ms_until(deadline) <= provision->timeout_ms / 10;
    if (reply ? status == HOOK_TIMED_OUT && late : err.code == ERR_TIMEOUT)
        err_set(&err, "did not finish within %s (%s)", duration_format(provision->timeout_ms).text,
                turn->hook == HOOK_SHUTDOWN ? "its timeout, half of stop_timeout, or 30s at most"
                                            : "'timeout' in " PROVISION_FILE);
    else if (reply)
        err_set(&err, "failed with status %" PRId64, status);
    else
        err_wrap(&err, "was cut short");
    bool skips = turn->hook == HOOK_INSTALL && provision->scripts[HOOK_STARTUP];
    return warn(turn, "the %s hook %s%s; see 'shed logs %s %s'", name, err.text,
                skips ? ", so the startup hook is skipped" : "", shed->record.name, name);
}

bool hooks_on_create(lifecycle_t *shed, err_t *err)
{
    turn_t install = {shed, HOOK_INSTALL, -1, err, false};
    turn_t startup = {shed, HOOK_STARTUP, -1, err, false};
    autoprovision provision_t provision = {0};
    if (!shed->record.no_provision && load(&install, READ_TIMEOUT_MS, &provision) &&
        run(&install, &provision))
        run(&startup, &provision);
    fd_close(&install.log);
    fd_close(&startup.log);
    if (worker_cancelled(shed->worker))
        return err_code(err, ERR_CANCELLED, "cancelled");
    return !install.failed && !startup.failed;
}

bool hooks_on_start(lifecycle_t *shed, err_t *err)
{
    turn_t turn = {shed, HOOK_STARTUP, -1, err, false};
    autoprovision provision_t provision = {0};
    if (load(&turn, READ_TIMEOUT_MS, &provision) && provision.scripts[HOOK_STARTUP]) {
        autojson json_t *record = record_to_json(&shed->record);
        shed->usable = true;
        worker_report(shed->worker, MSG(machine_usable, .record = record));
        run(&turn, &provision);
    }
    fd_close(&turn.log);
    return !turn.failed;
}

void hooks_on_stop(lifecycle_t *shed)
{
    int64_t budget_ms = shed->config->stop_timeout_ms / 2;
    budget_ms = budget_ms < SHUTDOWN_MAX_MS ? budget_ms : SHUTDOWN_MAX_MS;
    turn_t turn = {shed, HOOK_SHUTDOWN, -1, NULL, false};
    autoprovision provision_t provision = {0};
    if (load(&turn, budget_ms, &provision)) {
        provision.timeout_ms = provision.timeout_ms < budget_ms ? provision.timeout_ms : budget_ms;
        run(&turn, &provision);
    }
    fd_close(&turn.log);
}
