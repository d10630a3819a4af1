// How long commands wait for a server's slow work.
#pragma once

#include "base/clock.h"
#include "cli/cli.h"

// For measuring and removing disks.
#define DISK_TIMEOUT_MS (10 * MINUTE_MS)

#define TIMEOUT_FLAG                                                                               \
    {                                                                                              \
        "timeout", 0, "DURATION", "How long to wait (default: create_timeout, or 10m)"             \
    }
#define RAISE_TIMEOUT "To wait longer, pass --timeout."

// For a command with the TIMEOUT_FLAG.
bool patience_read(const args_t *args, int64_t *timeout_ms, err_t *err);
// Whether the user has set that timeout, by the flag or in the config that patience_read() loaded.
bool patience_is_chosen(const args_t *args);
