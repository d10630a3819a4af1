// The top-level commands. Each is declared beside its handler, and listed in cli.c.
#pragma once

#include "cli/cli.h"

extern const args_command_t create_command, start_command, stop_command, delete_command;
extern const args_command_t list_command;
extern const args_command_t console_command, exec_command, attach_command;
extern const args_command_t sessions_command;
extern const args_command_t logs_command, sync_command;
extern const args_command_t ssh_config_command;
extern const args_command_t completion_command, complete_command;
extern const args_command_t tunnels_command, ports_command;
extern const args_command_t bus_command;
extern const args_command_t image_command;
extern const args_command_t fork_command, reset_command, snapshot_command;
extern const args_command_t system_command, system_prune_command, image_prune_command;
extern const args_command_t server_command;
extern const args_command_t version_command;
