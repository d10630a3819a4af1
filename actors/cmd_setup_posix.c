// `shed-server setup` where there is only the vz backend.
#include <stdio.h>

#include "actors/commands.h"

static bool run_setup(UNUSED const args_t *args, UNUSED err_t *err)
{
    puts("The vz backend needs no setup; check the host with: shed-server doctor");
    return true;
}

const args_command_t setup_command = {
    .name = "setup",
    .summary = "Prepare this host, which here needs nothing",
    .run = run_setup,
};
