// What the commands under `shed system` share.
#pragma once

#include "cli/api.h"
#include "cli/cli.h"

// Adds the one server that is meant, or with --all every one.
bool system_choose_servers(const args_t *args, api_survey_t *survey, err_t *err);
// {"servers":[{"server_name", and `key` or "error"}]}
json_t *system_survey_to_json(const api_survey_t *survey, const char *key);
