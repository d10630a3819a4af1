// shed-image: moves images between a store and registries or archives, for shed and shed-server.
#include <curl/curl.h>
#include <sys/stat.h>

#include "actors/store/tool/commands.h"
#include "actors/store/tool/report.h"

static const args_command_t root = {
    .name = "shed-image",
    .summary = "A part of shed; use 'shed image'",
    .flags = ARGS_FLAGS({"store", 0, "DIR", "The image store"}),
    .commands = ARGS_COMMANDS(&pull_command, &push_command, &save_command, &load_command),
};

int main(int argc, char **argv)
{
    umask(077);
    report_begin();
    err_t err;
    autoargs args_t args = {0};
    bool done = args_parse(&args, &root, argc, argv, &err) &&
                (args.help || args.depth == 1 || args_value(&args, "store") ||
                 err_set(&err, "--store is required")) &&
                (curl_global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK ||
                 err_set(&err, "libcurl failed to start")) &&
                args_run(&args, &err);
    if (!done)
        report_error(&err);
    return !done;
}
