// `shed-server stop-sheds`: stops every shed at once, in the place of a server that has ended.
// It takes no clients, so that no login can start a shed again behind it.
#include "actors/commands.h"
#include "actors/wiring.h"
#include "base/json.h"
#include "base/proc.h"
#include "base/text.h"

#define ASK_SYSTEMD_MS (30 * SECOND_MS)

// The actor's until it has ended.
typedef struct {
    actor_t *actor;
    size_t open, failed; // requests
} round_t;

static void on_answer(void *context, msg_t *reply, const err_t *err)
{
    round_t *self = context;
    if (!reply && err->code != ERR_SHED_ALREADY_STOPPED)
        self->failed++;
    // One that is being ended has had its signal.
    if (--self->open == 0 && (reply || err->code != ERR_SHUTTING_DOWN))
        kill(getpid(), SIGTERM);
}

static void on_listing(void *context, msg_t *reply, const err_t *err)
{
    round_t *self = context;
    const json_t *sheds = reply ? MSG_AS(shed_listing, reply)->sheds : NULL;
    for (size_t i = 0; i < json_array_size(sheds); i++) {
        const json_t *shed = json_array_get(sheds, i);
        if (!str_equal(json_get_string(shed, "status"), "running"))
            continue;
        self->open++;
        actor_ask(self->actor, ACTOR_SHEDS, MSG(shed_stop, .name = json_get_string(shed, "name")),
                  TIMEOUT_SLOW_MS, on_answer, self);
    }
    on_answer(self, reply, err);
}

static void *create(actor_t *actor, const void *arguments, UNUSED err_t *err)
{
    round_t *self = *(round_t *const *)arguments;
    *self = (round_t){.actor = actor, .open = 1};
    actor_ask(actor, ACTOR_SHEDS, MSG(shed_list), TIMEOUT_SLOW_MS, on_listing, self);
    return self;
}

static void destroy(UNUSED void *self)
{
}

static bool stop_all(const char *config_path, round_t *round, err_t *err)
{
    static const actor_class_t class = {.create = create, .destroy = destroy};
    const actor_spec_t stopper = {"stopper", &class, &round};
    autowiring wiring_t wiring;
    if (!wiring_open(&wiring, config_path, err) || !wiring_start(&wiring, &stopper, err))
        return false;
    wiring_wait(&wiring);
    return true;
}

// Its status tells only whether all is well.
static bool host_is_shutting_down(void)
{
    autobuf buf_t output = {0};
    proc_run(&(proc_spec_t){.argv = STRINGS("systemctl", "is-system-running")},
             &(proc_watch_t){.timeout_ms = ASK_SYSTEMD_MS, .output = &output}, &(err_t){0});
    autofree char *state = buf_take(&output);
    return str_equal(text_trim(state), "stopping");
}

static bool run_stop_sheds(const args_t *args, err_t *err)
{
    if (args_count(args, "at-shutdown") && !host_is_shutting_down())
        return true;
    round_t round = {0};
    return stop_all(args_value(args, "config"), &round, err) &&
           (!round.failed ||
            err_set(err, "not every shed is known to have stopped; run this again"));
}

const args_command_t stop_sheds_command = {
    .name = "stop-sheds",
    .summary = "Stop every running shed in good order, once the server has ended",
    .details =
        "Each runs its shutdown hook and flushes its disk, as with `shed stop`. The systemd\n"
        "service runs this when the host shuts down.",
    .flags = ARGS_FLAGS({"at-shutdown", 0, NULL, "Do nothing unless systemd is shutting down"}),
    .examples = "sudo systemctl stop shed-server && sudo shed-server stop-sheds",
    .run = run_stop_sheds,
};
