#include "cli/cli.h"

#include <stdio.h>

#include "base/file.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/progress.h"

static bool run_root(const args_t *args, err_t *err)
{
    if (args_count(args, "version"))
        return version_command.run(args, err);
    autofree char *help = args_help(args);
    fputs(help, stdout);
    return true;
}

static const args_command_t root_command = {
    .name = "shed",
    .summary = "Persistent development VMs, on this machine or on your servers",
    .flags = ARGS_FLAGS({"server", 's', "SERVER", "Use this server only"},
                        {"config", 'c', "FILE", "Config file (default " CLIENT_CONFIG_PATH ")"},
                        {"verbose", 'v', NULL, "Show more; -vv shows still more"},
                        {"json", 0, NULL, "Print results and errors as JSON"},
                        {"version", 0, NULL, NULL}),
    .commands = ARGS_COMMANDS(
        &create_command, &list_command, &console_command, &exec_command, &attach_command,
        &sessions_command, &start_command, &stop_command, &delete_command, &fork_command,
        &snapshot_command, &reset_command, &logs_command, &sync_command, &tunnels_command,
        &ports_command, &ssh_config_command, &bus_command, &image_command, &system_command,
        &server_command, &completion_command, &complete_command, &version_command),
    .examples = "shed server add localhost\n"
                "shed create demo\n"
                "shed exec demo uname -a\n"
                "shed console demo",
    .run = run_root,
};

char *cli_path(const char *path, err_t *err)
{
    char *expanded = path_expand(path);
    if (str_starts(expanded, "~/")) {
        err_set(err, "cannot find %s: HOME is not set", path);
        free_at(&expanded);
    }
    return expanded;
}

// It is no error, since `shed server set-default` must be able to mend it.
static void warn_of_unknown_default(const client_config_t *config)
{
    if (!config->default_server || client_config_default(config))
        return;
    autofree char *where = yaml_where(yaml_get(config->source, "default_server"));
    out_warn("%s: there is no server '%s'; run 'shed server set-default SERVER'", where,
             config->default_server);
}

const client_config_t *cli_config(cli_t *cli, err_t *err)
{
    if (!cli->config) {
        autofree char *given = cli->config_path;
        cli->config_path = cli_path(given ? given : CLIENT_CONFIG_PATH, err);
        cli->config = cli->config_path ? client_config_load(cli->config_path, err) : NULL;
        if (cli->config)
            warn_of_unknown_default(cli->config);
    }
    return cli->config;
}

int cli_main(int argc, char *const *argv)
{
    cli_t cli = {0};
    autoargs args_t args = {.context = &cli};
    err_t err = {0};
    bool done = args_parse(&args, &root_command, argc, argv, &err);
    out_configure(args_count(&args, "json"), args_count(&args, "verbose"));
    // An empty value counts as none, so a script can pass a variable that may be unset.
    const char *server = args_value(&args, "server"), *config = args_value(&args, "config");
    cli.server_name = str_empty(server) ? NULL : server;
    cli.config_path = str_empty(config) ? NULL : xstrdup(config);

    done = done && args_run(&args, &err) && out_flush(&err);
    if (!done)
        out_error(&err);
    client_config_destroy(&cli.config);
    free(cli.config_path);
    progress_pass_on_interrupt();
    return done ? EXIT_SUCCESS : EXIT_FAILURE;
}
