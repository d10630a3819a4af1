#include "agent/control.h"

#include <errno.h>
#include <ev.h>
#include <string.h>
#include <unistd.h>

#include "agent/power.h"
#include "agent/process.h"
#include "agent/session.h"
#include "base/file.h"
#include "base/json.h"
#include "proto/provision.h"

#define CONTROL_PAYLOAD_MAX MIB
#define POWEROFF_REPEAT_S 1.0

enum {
    SYNCS_MAX = 16 // under way at once
};

// A request that is still to be answered.
typedef struct {
    const settings_t *settings;
    char *id;
    control_answer_fn *answer; // NULL if nobody asked
    uint64_t asker;
    ev_child worker;
} call_t;

static int syncs;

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

static void on_synced(struct ev_loop *loop, ev_child *watcher, UNUSED int events)
{
    ev_child_stop(loop, watcher);
    syncs--;
    conclude(watcher->data, watcher->rstatus == 0 ? NULL : "the disks could not be flushed");
}

static void run_sync(call_t *call)
{
    if (syncs == SYNCS_MAX) {
        conclude(call, "earlier syncs have not finished; a disk or a mount may be stuck");
        return;
    }
    pid_t pid = process_fork();
    if (pid == 0) {
        process_close_others(-1);
        _exit(!call->settings->guest || power_flush_disks() ? 0 : 1);
    }
    if (pid < 0) {
        autofree char *problem = xasprintf("cannot start a sync: %s", strerror(errno));
        conclude(call, problem);
        return;
    }
    syncs++;
    ev_child_init(&call->worker, on_synced, pid, 0);
    call->worker.data = call;
    ev_child_start(EV_DEFAULT, &call->worker);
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
