// Mounts the directories that the host shares.
#pragma once

#include "base/json.h"

// Where a container's shares wait, each under its tag. A file in place of one says why it is not.
#define SHARES_WAITING "/run/shed/shares"

// Carries out a `mount` request. It may block for as long as the file server does.
bool shares_mount(const json_t *request, err_t *err);
// Flushes the filesystem of each path in a list.
bool shares_flush(const json_t *paths, err_t *err);
