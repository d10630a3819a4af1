// `shed-server setup`: prepares this host for the firecracker backend. The others need nothing.
#include <stdio.h>

#include "actors/commands.h"
#include "actors/vmm/firecracker/firecracker.h"

static bool run_setup(const args_t *args, err_t *err)
{
    autoconfig server_config_t *config = server_config_load(args_value(args, "config"), err);
    if (!config || !firecracker_set_up(&config->firecracker, err))
        return false;
    bool fatal;
    if (firecracker_driver.diagnose(&config->firecracker, &fatal, err))
        puts("The firecracker backend is ready.");
    else
        fprintf(stderr, "Warning: %s\n", err->text);
    return true;
}

const args_command_t setup_command = {
    .name = "setup",
    .summary = "Prepare this host's network for the firecracker backend",
    .details = "It makes the bridge and its nftables rules, and turns on IPv4 forwarding for\n"
               "good. It needs root, and can be run again at any time. No other backend needs it.",
    .examples = "sudo shed-server setup",
    .run = run_setup,
};
