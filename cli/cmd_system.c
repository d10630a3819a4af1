// `shed system`, and its `df`: where a server's disk space goes.
#include "cli/cmd_system.h"

#include "base/units.h"
#include "cli/commands.h"
#include "cli/fanout.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/patience.h"
#include "cli/table.h"

static const char *const categories[] = {"images", "sheds", "snapshots", "orphans", NULL};

static void add_sizes(table_t *table, const json_t *size)
{
    table_cell(table, size_format(json_get_int(size, "logical_bytes")).text);
    table_cell(table, size_format(json_get_int(size, "physical_bytes")).text);
    table_end_row(table);
}

static size_t count_files(const json_t *entries)
{
    size_t count = 0;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        count += 1 + json_array_size(json_object_get(entry, "other_files")) +
                 json_is_object(json_object_get(entry, "console_log"));
    }
    return count;
}

static void print_totals(const json_t *usage)
{
    const json_t *totals = json_object_get(usage, "totals");
    autotable table_t table = {0};
    table_row(&table, STRINGS("CATEGORY", "FILES", "LOGICAL", "PHYSICAL"));
    size_t all = 0;
    for (const char *const *category = categories; *category; category++) {
        size_t files = count_files(json_object_get(usage, *category));
        all += files;
        table_cell(&table, *category);
        table_cellf(&table, "%zu", files);
        add_sizes(&table, json_object_get(totals, *category));
    }
    table_cell(&table, "TOTAL");
    table_cellf(&table, "%zu", all);
    add_sizes(&table, json_object_get(totals, "all"));
    table_print(&table);
}

static void print_entries(const json_t *usage)
{
    autotable table_t table = {0};
    table_row(&table, STRINGS("CATEGORY", "NAME", "LOGICAL", "PHYSICAL"));
    for (const char *const *category = categories; *category; category++) {
        const json_t *entries = json_object_get(usage, *category);
        for (size_t i = 0; i < json_array_size(entries); i++) {
            const json_t *entry = json_array_get(entries, i);
            const json_t *total = json_object_get(entry, "total");
            const char *name = json_get_string(entry, "name");
            table_cell(&table, *category);
            table_cell(&table, name ? name : json_get_string(entry, "path"));
            add_sizes(&table, total ? total : json_object_get(entry, "size"));
        }
    }
    out_line("%s", "");
    table_print(&table);
    const json_t *notes = json_object_get(usage, "notes");
    for (size_t i = 0; i < json_array_size(notes); i++)
        if (json_is_string(json_array_get(notes, i)))
            out_line("Note: %s", json_string_value(json_array_get(notes, i)));
}

static void print_answers(const api_survey_t *survey)
{
    for (size_t i = 0; i < survey->count; i++) {
        const api_answer_t *answer = &survey->answers[i];
        if (!answer->body) {
            out_warn("%s", answer->err.text);
            continue;
        }
        if (i > 0)
            out_line("%s", "");
        out_line("Server: %s", answer->server->name);
        print_totals(answer->body);
        if (out_verbosity())
            print_entries(answer->body);
    }
}

json_t *system_survey_to_json(const api_survey_t *survey, const char *key)
{
    json_t *servers = json_array();
    for (size_t i = 0; i < survey->count; i++) {
        const api_answer_t *answer = &survey->answers[i];
        json_t *entry = json_object();
        json_put_string(entry, "server_name", answer->server->name);
        if (answer->body)
            json_object_set(entry, key, answer->body);
        else
            json_put_string(entry, "error", answer->err.text);
        json_array_append_new(servers, entry);
    }
    return json_pack("{s:o}", "servers", servers);
}

bool system_choose_servers(const args_t *args, api_survey_t *survey, err_t *err)
{
    cli_t *cli = args->context;
    if (args_count(args, "all") && cli->server_name)
        return err_set(err, "--all and --server exclude each other");
    return locate_servers(cli, args_count(args, "all"), survey, err);
}

static bool run_df(const args_t *args, err_t *err)
{
    autosurvey api_survey_t survey = {.timeout_ms = MINUTE_MS};
    if (!system_choose_servers(args, &survey, err))
        return false;
    fanout_run_all(&survey, "system/df");
    for (size_t i = 0; i < survey.count; i++)
        api_expect_list(&survey.answers[i], "sheds");
    bool all = args_count(args, "all");
    if (!all && !survey.answers[0].body)
        return err_set(err, "%s", survey.answers[0].err.text);
    autojson json_t *everything = system_survey_to_json(&survey, "usage");
    if (out_is_json())
        out_json(all ? everything : survey.answers[0].body);
    else
        print_answers(&survey);
    return true;
}

static const args_command_t df_command = {
    .name = "df",
    .summary = "Show what takes a server's disk space",
    .details =
        "Disks are sparse: LOGICAL is how large they may grow, PHYSICAL what they take now.\n"
        "With --verbose, each image, shed, snapshot and orphan is listed.",
    .flags = ARGS_FLAGS({"all", 0, NULL, "Ask every server"}),
    .examples = "shed system df -v",
    .run = run_df,
};

const args_command_t system_command = {
    .name = "system",
    .summary = "Show and reclaim a server's disk space",
    .commands = ARGS_COMMANDS(&df_command, &system_prune_command),
    .examples = "shed system df\n"
                "shed system prune --dry-run",
};
