// `shed snapshot`: takes, shows, restores and deletes copies of a shed's disk.
#include "base/units.h"
#include "cli/commands.h"
#include "cli/consent.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/patience.h"
#include "cli/table.h"
#include "proto/names.h"

static void show_warnings(const json_t *answer)
{
    const json_t *warnings = json_object_get(answer, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++)
        if (json_is_string(json_array_get(warnings, i)))
            out_warn("%s", json_string_value(json_array_get(warnings, i)));
}

static bool run_create(const args_t *args, err_t *err)
{
    const char *shed = args_operand(args, 0), *name = args_operand(args, 1);
    autojson json_t *body = json_object();
    json_put_string(body, "name", name);
    json_put_string(body, "source_shed", shed);
    json_put_string(body, "comment", args_value(args, "comment"));
    api_request_t request = {"POST", "snapshots", body, .if_slow = RAISE_TIMEOUT,
                             .if_abandoned = "The server removes an unfinished snapshot."};
    if (!name_check_snapshot(name, err) || !patience_read(args, &request.timeout_ms, err))
        return false;
    const client_server_t *server = locate_shed(args->context, shed, err);
    autojson json_t *answer = server ? api_call(server, &request, err) : NULL;
    if (!answer)
        return false;
    if (!out_is_json())
        show_warnings(answer);
    out_changed(&(change_t){"created", name, server->name, answer},
                "Created snapshot '%s' of shed '%s' on %s", name, shed, server->name);
    return true;
}

static const args_command_t take_command = {
    .name = "create",
    .operands = "SHED NAME",
    .summary = "Save a copy of a stopped shed's disk",
    .details = "Directories mounted from the host are not part of it.",
    .flags = ARGS_FLAGS({"comment", 0, "TEXT", "A note to keep with it"}, TIMEOUT_FLAG),
    .examples = "shed snapshot create demo clean --comment 'before the migration'",
    .run = run_create,
};

// What it takes on the server's disk, where the server says so.
static quantity_t size_of(const json_t *snapshot)
{
    int64_t physical = json_get_int(snapshot, "physical_bytes");
    return size_format(physical ? physical : json_get_int(snapshot, "size_bytes"));
}

static void print_table(const json_t *snapshots)
{
    autotable table_t table = {0};
    table_row(&table, STRINGS("NAME", "BACKEND", "SOURCE", "SIZE", "CREATED", "COMMENT"));
    for (size_t i = 0; i < json_array_size(snapshots); i++) {
        const json_t *snapshot = json_array_get(snapshots, i);
        autofree char *created = table_date(json_get_string(snapshot, "created_at"));
        for (const char *const *key = STRINGS("name", "backend", "source_shed"); *key; key++)
            table_cell(&table, json_get_string(snapshot, *key));
        table_cell(&table, size_of(snapshot).text);
        table_cell(&table, created);
        table_cell(&table, json_get_string(snapshot, "comment"));
        table_end_row(&table);
    }
    table_print(&table);
}

static bool run_list(const args_t *args, err_t *err)
{
    api_answer_t answer = {.server = locate_server(args->context, err)};
    if (!answer.server || !(answer.body = api_get(answer.server, "snapshots", err)))
        return false;
    api_expect_list(&answer, "snapshots");
    autojson json_t *body = answer.body;
    if (!body)
        return err_set(err, "%s", answer.err.text);
    autojson json_t *snapshots = json_array();
    json_array_extend(snapshots, json_object_get(body, "snapshots"));
    show_warnings(body);
    if (out_is_json())
        out_json(snapshots);
    else if (json_array_size(snapshots))
        print_table(snapshots);
    else
        out_line("No snapshots. Take one with: shed snapshot create SHED NAME");
    return true;
}

static const args_command_t list_snapshots_command = {
    .name = "list",
    .alias = "ls",
    .summary = "List a server's snapshots",
    .examples = "shed snapshot list",
    .run = run_list,
};

static json_t *fetch(const client_server_t *server, const char *name, err_t *err)
{
    autofree char *path = xasprintf("snapshots/%s", name);
    return server && name_check_snapshot(name, err) ? api_get(server, path, err) : NULL;
}

static void print_field(const char *label, const char *value)
{
    if (!str_empty(value))
        out_line("%-15s%s", label, value);
}

static bool run_info(const args_t *args, err_t *err)
{
    autojson json_t *snapshot =
        fetch(locate_server(args->context, err), args_operand(args, 0), err);
    if (!snapshot)
        return false;
    if (out_is_json()) {
        out_json(snapshot);
        return true;
    }
    autofree char *created = table_date(json_get_string(snapshot, "created_at"));
    print_field("Name:", json_get_string(snapshot, "name"));
    print_field("Backend:", json_get_string(snapshot, "backend"));
    print_field("Source shed:", json_get_string(snapshot, "source_shed"));
    print_field("Source image:", json_get_string(snapshot, "source_image"));
    print_field("Image digest:", json_get_string(snapshot, "lower_digest"));
    print_field("Image cached:",
                json_is_true(json_object_get(snapshot, "lower_cached")) ? "yes" : "no");
    const json_t *dirs = json_object_get(snapshot, "source_local_dirs");
    for (size_t i = 0; i < json_array_size(dirs); i++)
        print_field("Not captured:", json_string_value(json_array_get(dirs, i)));
    print_field("Size:", size_of(snapshot).text);
    print_field("Disk size:", size_format(json_get_int(snapshot, "size_bytes")).text);
    print_field("Created:", created);
    print_field("Comment:", json_get_string(snapshot, "comment"));
    return true;
}

static const args_command_t info_command = {
    .name = "info",
    .operands = "SNAPSHOT",
    .summary = "Show one snapshot",
    .examples = "shed snapshot info clean",
    .run = run_info,
};

static bool run_restore(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0), *snapshot = args_operand(args, 1);
    if (!consent_possible(args, err))
        return false;
    autofree char *path = xasprintf("sheds/%s/restore", name);
    autojson json_t *body = json_object();
    json_put_string(body, "snapshot", snapshot);
    api_request_t request = {"POST", path, body, .if_slow = RAISE_TIMEOUT,
                             .if_abandoned = "The shed has either its old disk or the snapshot's."};
    if (!patience_read(args, &request.timeout_ms, err))
        return false;
    const client_server_t *server = locate_shed(args->context, name, err);
    autojson json_t *found = fetch(server, snapshot, err);
    if (!found)
        return false;
    const char *source = json_get_string(found, "source_shed");
    if (!consent_given(args, "Replace every file in shed '%s' on %s with snapshot '%s' of '%s'?",
                       name, server->name, snapshot, source ? source : "?"))
        return true;
    autojson json_t *shed = api_call(server, &request, err);
    if (shed)
        out_changed(&(change_t){"restored", name, server->name, shed},
                    "Restored shed '%s' on %s to snapshot '%s'", name, server->name, snapshot);
    return shed != NULL;
}

static const args_command_t restore_command = {
    .name = "restore",
    .operands = "SHED SNAPSHOT",
    .summary = "Roll a stopped shed back to a snapshot",
    .details = "All that was written in the shed since is lost; take another snapshot to keep it.",
    .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask first"}, TIMEOUT_FLAG),
    .examples = "shed snapshot restore demo clean",
    .run = run_restore,
};

static bool run_delete(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    if (!consent_possible(args, err))
        return false;
    const client_server_t *server = locate_server(args->context, err);
    if (!server || !name_check_snapshot(name, err))
        return false;
    if (!consent_given(args, "Delete snapshot '%s' on %s?", name, server->name))
        return true;
    autofree char *path = xasprintf("snapshots/%s", name);
    autojson json_t *answer =
        api_call(server, &(api_request_t){"DELETE", path, .timeout_ms = DISK_TIMEOUT_MS}, err);
    if (answer)
        out_changed(&(change_t){"deleted", name, server->name, NULL}, "Deleted snapshot '%s' on %s",
                    name, server->name);
    return answer != NULL;
}

static const args_command_t delete_snapshot_command = {
    .name = "delete",
    .alias = "rm",
    .operands = "SNAPSHOT",
    .summary = "Delete a snapshot; sheds made from it stay",
    .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask first"}),
    .examples = "shed snapshot delete clean",
    .run = run_delete,
};

const args_command_t snapshot_command = {
    .name = "snapshot",
    .summary = "Save sheds' disks, and go back to them",
    .commands = ARGS_COMMANDS(&take_command, &list_snapshots_command, &info_command,
                              &restore_command, &delete_snapshot_command),
    .examples = "shed snapshot create demo clean\n"
                "shed create trial --from-snapshot clean\n"
                "shed snapshot restore demo clean",
};
