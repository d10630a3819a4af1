// Firecracker's API, on a socket in the machine's folder. These calls block.
#pragma once

#include "base/json.h"

#define API_SOCKET "api.sock"

// Waits for a Firecracker that was just started to listen.
bool api_await(const char *dir, int64_t timeout_ms, err_t *err);
// Takes `body`.
bool api_put(const char *dir, const char *path, json_t *body, err_t *err);
// Whether it answers, and says that its guest was never started.
bool api_is_unstarted(const char *dir);
