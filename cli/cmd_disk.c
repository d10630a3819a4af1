// Commands that copy or wipe a shed's disk: fork and reset.
#include <limits.h>

#include "cli/commands.h"
#include "cli/consent.h"
#include "cli/locate.h"
#include "cli/output.h"
#include "cli/patience.h"
#include "proto/names.h"

static bool run_fork(const args_t *args, err_t *err)
{
    cli_t *cli = args->context;
    const char *source = args_operand(args, 0), *name = args_operand(args, 1);
    autofree char *path = xasprintf("sheds/%s/fork", source);
    autojson json_t *body = json_object();
    api_request_t request = {"POST", path, body, .if_slow = RAISE_TIMEOUT,
                             .if_abandoned = "The server removes the unfinished fork."};
    int64_t cpus = 0, memory_mb = 0;
    if (!name_check_shed(name, err) || !args_int(args, "cpus", 0, INT_MAX, &cpus, err) ||
        !args_int(args, "memory", 0, INT_MAX, &memory_mb, err) ||
        !patience_read(args, &request.timeout_ms, err))
        return false;
    json_put_string(body, "name", name);
    json_put_int(body, "cpus", cpus);
    json_put_int(body, "memory_mb", memory_mb);
    const client_server_t *server = locate_shed(cli, source, err);
    autojson json_t *shed = server ? api_call(server, &request, err) : NULL;
    if (!shed)
        return false;
    locate_claim(cli, server, name, shed);
    out_changed(&(change_t){"forked", name, server->name, shed}, "Forked shed '%s' as '%s' on %s",
                source, name, server->name);
    out_line("Enter it with: shed console %s", name);
    return true;
}

const args_command_t fork_command = {
    .name = "fork",
    .operands = "SHED NAME",
    .summary = "Create a shed with a copy of another's disk",
    .details = "A running source keeps running; its writes wait while the disk is copied.\n"
               "Its processes, and directories mounted from the host, are not copied.",
    .flags = ARGS_FLAGS({"cpus", 0, "N", "Number of CPUs (default: the source's)"},
                        {"memory", 0, "MB", "Memory in megabytes (default: the source's)"},
                        TIMEOUT_FLAG),
    .examples = "shed fork demo trial",
    .run = run_fork,
};

static bool run_reset(const args_t *args, err_t *err)
{
    const char *name = args_operand(args, 0);
    if (!consent_possible(args, err))
        return false;
    const client_server_t *server = locate_shed(args->context, name, err);
    if (!server)
        return false;
    if (!consent_given(args, "Reset shed '%s' on %s, and lose every file written in it?", name,
                       server->name))
        return true;
    autofree char *path = xasprintf("sheds/%s/reset", name);
    api_request_t request = {"POST", path, .timeout_ms = DISK_TIMEOUT_MS,
                             .if_abandoned = "The shed has either its old disk or an empty one."};
    autojson json_t *shed = api_call(server, &request, err);
    if (shed)
        out_changed(&(change_t){"reset", name, server->name, shed}, "Reset shed '%s' on %s", name,
                    server->name);
    return shed != NULL;
}

const args_command_t reset_command = {
    .name = "reset",
    .operands = "SHED",
    .summary = "Wipe a stopped shed back to its image",
    .details = "Its home directory goes too, with any cloned repository. Directories mounted from\n"
               "the host are not touched.",
    .flags = ARGS_FLAGS({"force", 'f', NULL, "Do not ask first"}),
    .examples = "shed stop demo && shed reset demo",
    .run = run_reset,
};
