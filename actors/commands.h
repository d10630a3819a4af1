// The commands of shed-server.
#pragma once

#include "base/args.h"
#include "proto/server_config.h"

extern const args_command_t serve_command, validate_command, doctor_command, monitor_command;
extern const args_command_t pull_images_command, setup_command, install_command, uninstall_command;
extern const args_command_t stop_sheds_command;

#define autoconfig __attribute__((cleanup(server_config_destroy)))
