// shed-server: reads the command line, and runs one command.
#include <stdio.h>

#include "actors/commands.h"
#include "base/version.h"

static bool run_bare(const args_t *args, err_t *err);

static const args_command_t root = {
    .name = "shed-server",
    .summary = "Keep persistent development VMs, and serve them over HTTP and SSH",
    .flags = ARGS_FLAGS({"config", 'c', "FILE", "Read this server.yaml"},
                        {"version", 0, NULL, "Print the version"}),
    .commands = ARGS_COMMANDS(&serve_command, &stop_sheds_command, &validate_command,
                              &setup_command, &doctor_command, &install_command, &uninstall_command,
                              &pull_images_command, &monitor_command),
    .examples = "shed-server doctor\nshed-server serve",
    .run = run_bare,
};

static bool run_bare(const args_t *args, UNUSED err_t *err)
{
    autofree char *text =
        args_count(args, "version") ? xasprintf("shed-server %s\n", shed_version) : args_help(args);
    fputs(text, stdout);
    return true;
}

int main(int argc, char **argv)
{
    err_t err;
    autoargs args_t args = {0};
    if (args_parse(&args, &root, argc, argv, &err) && args_run(&args, &err))
        return 0;
    fflush(stdout);
    fprintf(stderr, "Error: %s\n", err.text);
    return 1;
}
