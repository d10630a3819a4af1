// The routes of the tmux sessions in guests.
#include "actors/api/routes.h"

#include "proto/names.h"
#include "proto/tmux.h"

enum {
    ONE_GUEST_TIMEOUT_S = 10,
    EVERY_GUEST_TIMEOUT_S = 5, // one hung guest holds up the list of all for this long
};

static bool is_running(const json_t *shed)
{
    return str_equal(json_get_string(shed, "status"), "running");
}

static void ask_guest(exchange_t *exchange, const json_t *shed, const char *command, int seconds)
{
    const char *name = json_get_string(shed, "name");
    exchange_scatter(exchange, name, ACTOR_EDGE,
                     MSG(guest_run, .name = name, .argv = STRINGS("bash", "-lc", command)),
                     seconds * SECOND_MS);
}

static void not_running(const char *shed, err_t *err)
{
    err_code(err, ERR_SHED_ALREADY_STOPPED, "shed '%s' is not running, and so has no sessions",
             shed);
}

// NULL if the command did not run to its end.
static const msg_guest_result_t *result_of(const outcome_t *outcome, int seconds, err_t *err)
{
    if (outcome->reply)
        return MSG_AS(guest_result, outcome->reply);
    if (outcome->err.code == ERR_SHED_NOT_RUNNING)
        not_running(outcome->label, err);
    else if (outcome->err.code == ERR_TIMEOUT)
        err_code(err, ERR_TIMEOUT, "shed '%s': tmux did not answer within %d s", outcome->label,
                 seconds);
    else
        *err = outcome->err;
    return NULL;
}

static bool read_list(const outcome_t *outcome, int seconds, json_t *sessions, err_t *err)
{
    const msg_guest_result_t *result = result_of(outcome, seconds, err);
    return result && tmux_read_list(result, outcome->label, sessions, err);
}

static void ask_one(exchange_t *exchange, msg_t *info, const char *command, gathered_fn *then)
{
    const json_t *shed = MSG_AS(shed_info, info)->shed;
    if (!is_running(shed)) {
        err_t err;
        not_running(exchange_parameter(exchange, 0), &err);
        exchange_error(exchange, &err);
        return;
    }
    if (!exchange_wait_for_guest(exchange))
        return;
    ask_guest(exchange, shed, command, ONE_GUEST_TIMEOUT_S);
    exchange_gather(exchange, then);
}

static void answer_list(exchange_t *exchange, const outcome_t *const *outcomes)
{
    autojson json_t *body = json_pack("{s:[]}", "sessions");
    err_t err;
    if (read_list(outcomes[0], ONE_GUEST_TIMEOUT_S, json_object_get(body, "sessions"), &err))
        exchange_answer(exchange, 200, body);
    else
        exchange_error(exchange, &err);
}

static void ask_list(exchange_t *exchange, msg_t *info)
{
    autofree char *command = tmux_list_command();
    ask_one(exchange, info, command, answer_list);
}

void route_session_list(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_get, .name = exchange_parameter(exchange, 0)),
                 TIMEOUT_QUICK_MS, ask_list);
}

static void answer_kill(exchange_t *exchange, const outcome_t *const *outcomes)
{
    err_t err;
    const msg_guest_result_t *result = result_of(outcomes[0], ONE_GUEST_TIMEOUT_S, &err);
    if (result && tmux_read_kill(result, outcomes[0]->label, exchange_parameter(exchange, 1), &err))
        exchange_answer(exchange, 204, NULL);
    else
        exchange_error(exchange, &err);
}

static void ask_kill(exchange_t *exchange, msg_t *info)
{
    autofree char *command = tmux_kill_command(exchange_parameter(exchange, 1));
    ask_one(exchange, info, command, answer_kill);
}

void route_session_kill(exchange_t *exchange)
{
    err_t err;
    if (name_check_session(exchange_parameter(exchange, 1), &err))
        exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_get, .name = exchange_parameter(exchange, 0)),
                     TIMEOUT_QUICK_MS, ask_kill);
    else
        exchange_error(exchange, &err);
}

// A warning reads "shed NAME: why".
static void add_warning(json_t *warnings, const char *shed, const err_t *err)
{
    autofree char *named = xasprintf("shed '%s': ", shed);
    const char *why = err->text + (str_starts(err->text, named) ? strlen(named) : 0);
    json_array_append_new(warnings, json_sprintf("shed %s: %s", shed, why));
}

static void answer_all(exchange_t *exchange, const outcome_t *const *outcomes)
{
    autojson json_t *body = json_pack("{s:[]}", "sessions");
    autojson json_t *warnings = json_array();
    for (; *outcomes; outcomes++) {
        err_t err = {0};
        // A shed that has stopped meanwhile has no sessions, like any other stopped one.
        if (!read_list(*outcomes, EVERY_GUEST_TIMEOUT_S, json_object_get(body, "sessions"), &err) &&
            err.code != ERR_SHED_ALREADY_STOPPED)
            add_warning(warnings, (*outcomes)->label, &err);
    }
    if (json_array_size(warnings))
        json_object_set(body, "warnings", warnings);
    exchange_answer(exchange, 200, body);
}

static void ask_all(exchange_t *exchange, msg_t *listing)
{
    const json_t *sheds = MSG_AS(shed_listing, listing)->sheds;
    autofree char *command = tmux_list_command();
    for (size_t i = 0; i < json_array_size(sheds); i++) {
        if (is_running(json_array_get(sheds, i)))
            ask_guest(exchange, json_array_get(sheds, i), command, EVERY_GUEST_TIMEOUT_S);
    }
    exchange_gather(exchange, answer_all);
}

void route_session_list_all(exchange_t *exchange)
{
    exchange_ask(exchange, ACTOR_SHEDS, MSG(shed_list), TIMEOUT_QUICK_MS, ask_all);
}
