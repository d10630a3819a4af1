// The list command. Each shed becomes the object that --json prints, and the tables show those.
#include <inttypes.h>
#include <string.h>

#include "base/clock.h"
#include "base/sock.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/table.h"

// A member as text, which is "" if it is missing.
static const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_get_string(object, key);
    return text ? text : "";
}

static void copy_members(json_t *row, const json_t *shed, const char *const *keys)
{
    for (; *keys; keys++) {
        json_t *value = json_object_get(shed, *keys);
        if (json_string_length(value) || json_integer_value(value) || json_object_size(value) ||
            json_array_size(value))
            json_object_set(row, *keys, value);
    }
}

static void add_running_members(json_t *row, const client_server_t *server)
{
    autofree char *endpoint = sock_endpoint(server->host, server->ssh_port);
    autofree char *login = xasprintf("%s@%s", text_of(row, "name"), endpoint);
    json_put_string(row, "ssh", login);
    int64_t started_us;
    if (timestamp_parse(text_of(row, "started_at"), &started_us) && started_us > 0) {
        int64_t uptime_ms = (clock_wall_us() - started_us) / 1000;
        quantity_t uptime = duration_format_rough(uptime_ms > 0 ? uptime_ms : 0);
        json_put_string(row, "uptime", uptime.text);
    }
}

static json_t *make_row(const json_t *shed, const client_server_t *server)
{
    json_t *row =
        json_pack("{s:s,s:s,s:s,s:s}", "name", text_of(shed, "name"), "server", server->name,
                  "status", text_of(shed, "status"), "created_at", text_of(shed, "created_at"));
    copy_members(row, shed,
                 STRINGS("error", "backend", "image", "ip_address", "cpus", "memory_mb", "repo",
                         "project_mounts", "landing_dir", "pid", "rootfs_path", "last_healthy",
                         "started_at", "extensions"));
    if (str_equal(text_of(row, "status"), "running"))
        add_running_members(row, server);
    return row;
}

static int compare_rows(const void *left_slot, const void *right_slot)
{
    const json_t *left = *(json_t *const *)left_slot, *right = *(json_t *const *)right_slot;
    int order = strcmp(text_of(left, "name"), text_of(right, "name"));
    return order ? order : strcmp(text_of(left, "server"), text_of(right, "server"));
}

static json_t *sorted_rows(const api_survey_t *survey)
{
    autofree json_t **rows = xcalloc(1, sizeof *rows);
    size_t count = 0;
    for (const api_answer_t *at = survey->answers; at < survey->answers + survey->count; at++) {
        // A Go server's empty list is null.
        const json_t *sheds = json_object_get(at->body, "sheds");
        rows = xrealloc(rows, count + json_array_size(sheds) + 1, sizeof *rows);
        for (size_t i = 0; i < json_array_size(sheds); i++) {
            if (json_get_string(json_array_get(sheds, i), "name"))
                rows[count++] = make_row(json_array_get(sheds, i), at->server);
        }
    }
    qsort(rows, count, sizeof *rows, compare_rows);
    json_t *sorted = json_array();
    for (size_t i = 0; i < count; i++)
        json_array_append_new(sorted, rows[i]);
    return sorted;
}

// The ways to show a member of a row, each as a string to free.

static char *show_text(const json_t *row, const char *key)
{
    return xstrdup(text_of(row, key));
}

static char *show_number(const json_t *row, const char *key)
{
    return json_get_int(row, key) ? xasprintf("%" PRId64, json_get_int(row, key)) : NULL;
}

static char *show_date(const json_t *row, const char *key)
{
    return table_date(text_of(row, key));
}

static char *show_resources(const json_t *row, UNUSED const char *key)
{
    int64_t cpus = json_get_int(row, "cpus"), memory_mb = json_get_int(row, "memory_mb");
    return cpus || memory_mb ? xasprintf("%" PRId64 "c/%" PRId64 "MB", cpus, memory_mb) : NULL;
}

static char *show_source(const json_t *row, UNUSED const char *key)
{
    const json_t *project = json_array_get(json_object_get(row, "project_mounts"), 0);
    return project ? show_text(project, "source") : show_text(row, "repo");
}

typedef enum {
    IN_BRIEF = 1, // the plain table
    IN_WIDE = 2,  // the table of -v
    IN_ALL = 4,   // either table, with --all
} view_t;

// -vv shows every field under its label.
static const struct {
    const char *label, *heading, *key;
    char *(*show)(const json_t *row, const char *key);
    int views;
} fields[] = {
    {"Name", "NAME", "name", show_text, IN_BRIEF | IN_WIDE},
    {"Server", "SERVER", "server", show_text, IN_ALL},
    {"Backend", "BACKEND", "backend", show_text, IN_BRIEF | IN_WIDE},
    {"Status", "STATUS", "status", show_text, IN_BRIEF | IN_WIDE},
    {"SSH", "SSH", "ssh", show_text, IN_BRIEF | IN_WIDE},
    {"Created", "CREATED", "created_at", show_date, IN_BRIEF},
    {"IP", "IP", "ip_address", show_text, IN_WIDE},
    {"Resources", "RESOURCES", NULL, show_resources, IN_WIDE},
    {"Source", "SOURCE", NULL, show_source, IN_WIDE},
    {"Uptime", "UPTIME", "uptime", show_text, IN_WIDE},
    {"Image", NULL, "image", show_text, 0},
    {"Directory", NULL, "landing_dir", show_text, 0},
    {"PID", NULL, "pid", show_number, 0},
    {"Rootfs", NULL, "rootfs_path", show_text, 0},
    {"Last healthy", NULL, "last_healthy", show_date, 0},
};

static void print_table(const json_t *rows, int views)
{
    autotable table_t table = {0};
    for (size_t line = 0; line <= json_array_size(rows); line++) {
        for (size_t i = 0; i < ARRAY_LEN(fields); i++) {
            if (!(fields[i].views & views))
                continue;
            autofree char *cell =
                line == 0 ? xstrdup(fields[i].heading)
                          : fields[i].show(json_array_get(rows, line - 1), fields[i].key);
            table_cell(&table, cell);
        }
        table_end_row(&table);
    }
    table_print(&table);
    for (size_t i = 0; i < json_array_size(rows); i++) {
        const json_t *row = json_array_get(rows, i);
        if (!json_get_string(row, "error"))
            continue;
        out_line("%s", "");
        out_line("Shed '%s' on %s has an error:", text_of(row, "name"), text_of(row, "server"));
        out_block(2, text_of(row, "error"));
    }
}

static void print_extensions(json_t *extensions)
{
    autostrv strv_t names = table_sorted_keys(extensions);
    size_t width = 19;
    for (size_t i = 0; i < names.count; i++)
        width = strlen(names.items[i]) > width ? strlen(names.items[i]) : width;
    if (names.count > 0)
        out_line("Extensions:");
    for (size_t i = 0; i < names.count; i++) {
        const json_t *health = json_object_get(extensions, names.items[i]);
        out_line("  %s:%*s guest=%s  host=%s", names.items[i],
                 (int)(width - strlen(names.items[i])), "", text_of(health, "guest"),
                 text_of(health, "host"));
        if (json_get_string(health, "error"))
            out_block(4, text_of(health, "error"));
    }
}

static void print_block(const json_t *row)
{
    autotable table_t table = {0};
    for (size_t i = 0; i < ARRAY_LEN(fields); i++) {
        autofree char *value = fields[i].show(row, fields[i].key);
        if (str_empty(value) && i > 0)
            continue;
        table_cellf(&table, "%s:", fields[i].label);
        table_cell(&table, value);
        table_end_row(&table);
    }
    table_print(&table);
    print_extensions(json_object_get(row, "extensions"));
    if (json_get_string(row, "error")) {
        out_line("Error:");
        out_block(2, text_of(row, "error"));
    }
}

static void print_blocks(const json_t *rows)
{
    for (size_t i = 0; i < json_array_size(rows); i++) {
        if (i > 0)
            out_line("---");
        print_block(json_array_get(rows, i));
    }
}

static bool run_list(const args_t *args, err_t *err)
{
    bool all = args_count(args, "all");
    autosurvey api_survey_t survey = {0};
    if (!locate_servers(args->context, all, &survey, err))
        return false;
    api_survey_run(&survey, "sheds");
    autostrv strv_t answered = {0};
    for (api_answer_t *answer = survey.answers; answer < survey.answers + survey.count; answer++) {
        api_expect_list(answer, "sheds");
        if (answer->body)
            strv_add(&answered, answer->server->name);
        else if (all)
            out_warn("%s", answer->err.text);
        else
            return err_set(err, "%s", answer->err.text);
    }
    autojson json_t *rows = sorted_rows(&survey);
    autofree char *servers = strv_join(&answered, ", ");
    if (out_is_json())
        out_json(rows);
    else if (json_array_size(rows) > 0 && out_verbosity() > 1)
        print_blocks(rows);
    else if (json_array_size(rows) > 0)
        print_table(rows, (out_verbosity() ? IN_WIDE : IN_BRIEF) | (all ? IN_ALL : 0));
    else if (answered.count > 0)
        out_line("No sheds on %s. Make one with: shed create NAME", servers);
    return true;
}

const args_command_t list_command = {
    .name = "list",
    .alias = "ls",
    .summary = "List sheds",
    .details = "-v adds addresses, resources and uptime; -vv shows all that is known.",
    .flags = ARGS_FLAGS({"all", 'a', NULL, "Ask every server, not just the default"}),
    .examples = "shed list\n"
                "shed list --all -v\n"
                "shed list --json | jq -r '.[].name'",
    .run = run_list,
};
