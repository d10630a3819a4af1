// The commands of shed-image. Each reports its own result.
#pragma once

#include "base/args.h"

extern const args_command_t pull_command, push_command, save_command, load_command;
