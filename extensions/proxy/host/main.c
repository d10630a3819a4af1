// shed-ext-proxy-host: a reverse proxy from host names to the ports of sheds.
#include <stdio.h>

#include "base/args.h"
#include "base/log.h"
#include "base/version.h"
#include "extensions/proxy/host/serve.h"
#include "extensions/proxy/host/status.h"

#define PROGRAM "shed-ext-proxy-host"

static bool load(const args_t *args, proxy_config_t *config, err_t *err)
{
    if (!proxy_config_load(config, args_value(args, "config"), args_value(args, "listen"), err))
        return false;
    if (args_value(args, "server"))
        str_set(&config->shed_server, args_value(args, "server"));
    return true;
}

static bool run_serve(const args_t *args, err_t *err)
{
    autoproxyconfig proxy_config_t config = {0};
    return load(args, &config, err) && proxy_serve(&config, err);
}

static bool run_status(const args_t *args, err_t *err)
{
    autoproxyconfig proxy_config_t config = {0};
    return load(args, &config, err) && status_print(&config, args_count(args, "json") > 0, err);
}

static bool run_version(UNUSED const args_t *args, UNUSED err_t *err)
{
    printf(PROGRAM " %s\n", shed_version);
    return true;
}

static const args_command_t status_command = {
    .name = "status",
    .summary = "Show the running proxy's routes and problems",
    .flags = ARGS_FLAGS({"json", 0, NULL, "Print JSON"}),
    .run = run_status,
};

static const args_command_t version_command = {
    .name = "version",
    .summary = "Print the version",
    .run = run_version,
};

static const args_command_t root = {
    .name = PROGRAM,
    .summary = "Serve the sheds' web services by host name",
    .details = "Without a command it runs the proxy, and http://3000.NAME.localhost:9080 is\n"
               "port 3000 of the shed NAME.",
    .flags = ARGS_FLAGS({"config", 'c', "FILE", "Settings (" PROXY_CONFIG_PATH ")"},
                        {"server", 's', "SERVER", "The name or URL of the sheds' server"},
                        {"listen", 0, "[ADDRESS:]PORT", "Where to listen (9080 on loopback)"}),
    .commands = ARGS_COMMANDS(&status_command, &version_command),
    .run = run_serve,
};

int main(int argc, char **argv)
{
    log_set_source("proxy");
    err_t err;
    autoargs args_t args = {0};
    if (args_parse(&args, &root, argc, argv, &err) && args_run(&args, &err))
        return 0;
    fprintf(stderr, PROGRAM ": %s\n", err.text);
    return 1;
}
