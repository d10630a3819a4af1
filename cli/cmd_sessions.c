// The sessions command, which lists and ends the tmux sessions in sheds.
#include <inttypes.h>

#include "base/clock.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"
#include "proto/names.h"

// Even among several servers, each must have the time to wait for a hung guest.
#define LIST_TIMEOUT_MS (15 * SECOND_MS)

static void put_age(table_t *table, const char *created_at)
{
    static const struct {
        const char *name;
        int64_t ms;
    } units[] = {{"day", MINUTE_MS * 60 * 24}, {"hour", MINUTE_MS * 60}, {"min", MINUTE_MS}};
    int64_t created_us;
    if (!created_at || !timestamp_parse(created_at, &created_us) || created_us <= 0) {
        table_cell(table, NULL);
        return;
    }
    for (size_t i = 0; i < ARRAY_LEN(units); i++) {
        int64_t count = (clock_wall_us() - created_us) / 1000 / units[i].ms;
        if (count > 0) {
            table_cellf(table, "%" PRId64 " %s%s ago", count, units[i].name, count > 1 ? "s" : "");
            return;
        }
    }
    table_cell(table, "just now");
}

static void print_table(const json_t *rows, bool with_server)
{
    autotable table_t table = {0};
    table_cell(&table, "SHED");
    if (with_server)
        table_cell(&table, "SERVER");
    table_row(&table, STRINGS("SESSION", "STATUS", "CREATED", "WINDOWS"));
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        table_cell(&table, json_get_string(row, "shed_name"));
        if (with_server)
            table_cell(&table, json_get_string(row, "server_name"));
        table_cell(&table, json_get_string(row, "name"));
        table_cell(&table,
                   json_is_true(json_object_get(row, "attached")) ? "attached" : "detached");
        put_age(&table, json_get_string(row, "created_at"));
        table_cellf(&table, "%" PRId64, json_get_int(row, "window_count"));
        table_end_row(&table);
    }
    table_print(&table);
}

static void collect(const api_answer_t *answer, json_t *rows)
{
    const json_t *sessions = json_object_get(answer->body, "sessions");
    for (size_t i = 0; i < json_array_size(sessions); i++) {
        json_t *session = json_array_get(sessions, i);
        if (!json_is_object(session))
            continue;
        json_put_string(session, "server_name", answer->server->name);
        json_array_append(rows, session);
    }
    const json_t *warnings = json_object_get(answer->body, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++) {
        const char *warning = json_string_value(json_array_get(warnings, i));
        if (warning)
            out_warn("server '%s': %s", answer->server->name, warning);
    }
}

static bool choose_servers(cli_t *cli, const char *shed, bool all, api_survey_t *survey, err_t *err)
{
    if (!shed)
        return locate_servers(cli, all, survey, err);
    const client_server_t *server = locate_shed(cli, shed, err);
    if (server)
        api_survey_add(survey, server);
    return server;
}

static bool run_list(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0);
    bool all = args_count(args, "all") && !shed, answered = false;
    autosurvey api_survey_t survey = {.timeout_ms = LIST_TIMEOUT_MS};
    if (!choose_servers(args->context, shed, all, &survey, err))
        return false;
    autofree char *path = shed ? xasprintf("sheds/%s/sessions", shed) : xstrdup("sessions");
    api_survey_run(&survey, path);
    autojson json_t *rows = json_array();
    for (api_answer_t *answer = survey.answers; answer < survey.answers + survey.count; answer++) {
        api_expect_list(answer, "sessions");
        answered = answered || answer->body;
        if (answer->body)
            collect(answer, rows);
        else if (all)
            out_warn("%s", answer->err.text);
        else
            return err_set(err, "%s", answer->err.text);
    }
    if (out_is_json())
        out_json(rows);
    else if (json_array_size(rows) > 0)
        print_table(rows, all);
    else if (answered)
        out_line("No sessions. Start one with: shed attach %s", shed ? shed : "SHED");
    return true;
}

static bool run_kill(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0), *session = args_operand(args, 1);
    const client_server_t *server =
        name_check_session(session, err) ? locate_shed(args->context, shed, err) : NULL;
    if (!server)
        return false;
    autofree char *path = xasprintf("sheds/%s/sessions/%s", shed, session);
    autojson json_t *answer =
        api_call(server, &(api_request_t){.method = "DELETE", .path = path}, err);
    if (!answer)
        return false;
    autojson json_t *details = json_pack("{s:s}", "shed", shed);
    out_changed(&(change_t){"killed", session, server->name, details},
                "Killed session '%s' in shed '%s'", session, shed);
    return true;
}

static const args_command_t kill_command = {
    .name = "kill",
    .operands = "SHED SESSION",
    .summary = "End a session and the programs in it",
    .examples = "shed sessions kill demo build",
    .run = run_kill,
};

const args_command_t sessions_command = {
    .name = "sessions",
    .operands = "[SHED]",
    .summary = "List the tmux sessions in one shed, or in all that run",
    .flags = ARGS_FLAGS({"all", 'a', NULL, "Ask every server, not just the default"}),
    .commands = ARGS_COMMANDS(&kill_command),
    .examples = "shed sessions\n"
                "shed sessions demo --json",
    .run = run_list,
};
