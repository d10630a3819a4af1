// The command that copies files from this machine into a shed.
#include "cli/commands.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/sync.h"

static bool run_sync(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    const char *profile = args_value(args, "profile"), *feature = args_value(args, "feature");
    bool dry = args_count(args, "dry-run");
    if (profile && feature)
        return err_set(err, "give --profile or --feature, not both");
    autosyncplan sync_plan_t plan = {0};
    if (!sync_prepare(profile ? profile : SYNC_DEFAULT_PROFILE, feature, &plan, err))
        return false;
    const client_server_t *server = locate_shed(args->context, name, err);
    if (!server || !sync_run(dry ? NULL : server, name, &plan, err))
        return false;
    autojson json_t *details = json_pack("{s:[]}", "features");
    for (size_t i = 0; i < plan.count; i++)
        json_array_append_new(json_object_get(details, "features"),
                              json_string(plan.features[i].name));
    out_changed(&(change_t){dry ? "dry-run" : "synced", name, server->name, details},
                "%s %zu feature%s to shed '%s'", dry ? "Would sync" : "Synced", plan.count,
                plan.count == 1 ? "" : "s", name);
    return true;
}

const args_command_t sync_command = {
    .name = "sync",
    .operands = "SHED",
    .summary = "Copy files from this machine into a shed",
    .details = "What to copy is in " SYNC_CONFIG_PATH ". A stopped shed is started first, and\n"
               "'shed create' syncs the profile 'default' by itself.\n\n"
               "  features:\n"
               "    git:\n"
               "      paths:\n"
               "        - {source: ~/.gitconfig, target: ~/.gitconfig}\n"
               "  profiles:\n"
               "    default: {features: [git]}",
    .flags = ARGS_FLAGS({"profile", 'p', "PROFILE", "Sync this profile (default 'default')"},
                        {"feature", 'f', "FEATURE", "Sync this one feature"},
                        {"dry-run", 0, NULL, "Only say what would be done"}),
    .examples = "shed sync demo\n"
                "shed sync demo -f git --dry-run",
    .run = run_sync,
};
