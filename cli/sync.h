// Copies the files of sync.yaml's features into a shed, as tar streams over ssh.
#pragma once

#include "proto/client_config.h"
#include "proto/sync_config.h"

// sync_plan_load() on the user's own file, showing its warnings.
bool sync_prepare(const char *profile, const char *feature, sync_plan_t *plan, err_t *err);
// Runs every feature, and fails if any did. With no `server`, it only says what it would do.
bool sync_run(const client_server_t *server, const char *shed, const sync_plan_t *plan, err_t *err);
