#include "agent/control.h"

#include <errno.h>
#include <ev.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "agent/power.h"
#include "agent/process.h"
#include "agent/session.h"
#include "agent/shares.h"
#include "base/file.h"
#include "base/json.h"
#include "proto/provision.h"

#define CONTROL_PAYLOAD_MAX MIB
#define POWEROFF_REPEAT_S 1.0

enum {
    JOBS_MAX = 16 // syncs and mounts under way at once
};

// A request that is still to be answered.
typedef struct {
    const settings_t *settings;
    char *id;
    control_answer_fn *answer; // NULL if nobody asked
    uint64_t asker;
    const json_t *request; // valid only while the op's own function runs
    ev_child worker;
    int report;
} call_t;

static int jobs;

// Answers and frees the call. `problem` is NULL on success.
static void conclude(call_t *call, const char *problem)
{
    autojson json_t *result = json_object();
    json_put_string(result, "error", problem);
    autofree char *payload = json_line(result);
    autoenvelope envelope_t reply = envelope_make(NAMESPACE_CONTROL, ENVELOPE_RESPONSE, payload);
    reply.in_reply_to = call->id;
    if (call->answer)
        call->answer(call->asker, &reply);
    free(call);
}

static void on_job_ended(struct ev_loop *loop, ev_child *watcher, UNUSED int events)
{
    ev_child_stop(loop, watcher);
    jobs--;
    call_t *call = watcher->data;
    err_t err = {.text = "the job was killed"};
    bool failed = read(call->report, err.text, sizeof err.text - 1) > 0 || watcher->rstatus != 0;
    close(call->report);
    conclude(call, failed ? err.text : NULL);
}

// Runs what may block in a child, whose error comes back through a pipe.
static void run_job(call_t *call, bool (*job)(const call_t *call, err_t *err))
{
    if (jobs == JOBS_MAX) {
        conclude(call, "earlier syncs have not finished; a disk or a mount may be stuck");
        return;
    }
    err_t err;
    int ends[2] = {-1, -1};
    pid_t pid = pipe2(ends, O_CLOEXEC | O_NONBLOCK) == 0 ? process_fork() : -1;
    autoclose int reader = ends[0], writer = ends[1];
    if (pid == 0) {
        process_close_others(writer);
        if (job(call, &err))
            _exit(0);
        fd_write_all(writer, err.text, strlen(err.text) + 1);
        _exit(1);
    }
    if (pid < 0) {
        err_errno(&err, "cannot start a process");
        conclude(call, err.text);
        return;
    }
    jobs++;
    call->report = fd_take(&reader);
    ev_child_init(&call->worker, on_job_ended, pid, 0);
    call->worker.data = call;
    ev_child_start(EV_DEFAULT, &call->worker);
}

static bool flush(const call_t *call, err_t *err)
{
    const json_t *paths = json_object_get(call->request, "paths");
    if (!call->settings->guest)
        return true;
    return paths ? shares_flush(paths, err)
                 : power_flush_disks() || err_set(err, "the disks could not be flushed");
}

static void run_sync(call_t *call)
{
    run_job(call, flush);
}

static bool mount_share(const call_t *call, err_t *err)
{
    return call->settings->guest ? shares_mount(call->request, err)
                                 : err_set(err, "only a guest's agent mounts");
}

static void run_mount(call_t *call)
{
    run_job(call, mount_share);
}

static void on_poweroff_due(UNUSED struct ev_loop *loop, UNUSED ev_timer *watcher,
                            UNUSED int events)
{
    session_hang_up_all();
    kill(1, SIGNAL_POWEROFF);
}

static void run_poweroff(call_t *call)
{
    static ev_timer due;
    bool guest = call->settings->guest;
    conclude(call, NULL);
    if (!guest) {
        ev_break(EV_DEFAULT, EVBREAK_ALL);
    } else if (!ev_is_active(&due)) {
        // A systemd that is still starting can miss the signal, and repeating it does no harm.
        ev_timer_init(&due, on_poweroff_due, 0, POWEROFF_REPEAT_S);
        ev_timer_start(EV_DEFAULT, &due);
    }
}

static void run_find_provision(call_t *call)
{
    conclude(call, path_exists("/home/shed/" PROVISION_FILE) ? NULL : "there is none");
}

static const struct {
    const char *name;
    void (*run)(call_t *call);
} operations[] = {
    {"sync", run_sync},
    {"mount", run_mount},
    {"poweroff", run_poweroff},
    {PROVISION_FIND_OP, run_find_provision},
};

void control_handle(const settings_t *settings, const envelope_t *request,
                    control_answer_fn *answer, uint64_t asker)
{
    call_t *call = xcalloc(1, sizeof *call);
    *call = (call_t){
        .settings = settings, .id = xstrdup(request->id), .answer = answer, .asker = asker};
    err_t err;
    size_t length = request->payload ? strlen(request->payload) : 0;
    autojson json_t *payload = length && length <= CONTROL_PAYLOAD_MAX
                                   ? json_parse_object(request->payload, length, &err)
                                   : NULL;
    call->request = payload;
    const char *name = json_get_string(payload, "op");
    for (size_t i = 0; i < ARRAY_LEN(operations); i++) {
        if (str_equal(name, operations[i].name)) {
            operations[i].run(call);
            return;
        }
    }
    if (name)
        err_set(&err, "unknown op '%s'; restart the shed to give it the server's agent", name);
    else
        err_set(&err, "the payload must be an object with an 'op'");
    conclude(call, err.text);
}

void control_flush_disks(const settings_t *settings)
{
    call_t *call = xcalloc(1, sizeof *call);
    call->settings = settings;
    run_sync(call);
}
