// The images that sheds and snapshots were made on, read from their records.
#pragma once

#include "base/json.h"
#include "base/strv.h"
#include "proto/server_config.h"

// Fills `*pins` with an object from each "sha256:" digest to a phrase for one of its users, such
// as "shed 'web'". The sheds named in `skipped`, which is sorted or NULL, do not count. A record
// that cannot be read is an error if `strict`, and otherwise a warning in the log.
bool pins_read(const server_config_t *config, const strv_t *skipped, bool strict, json_t **pins,
               err_t *err);
