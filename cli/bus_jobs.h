// Queues the messages of `shed bus listen --exec`, runs its command for each, and answers.
#pragma once

#include <stdint.h>

#include "base/err.h"
#include "extensions/sdk/shed.h"

typedef struct bus_jobs bus_jobs_t;

// Each shed may have `limit` requests and one event running. `host` and `command` are borrowed.
bus_jobs_t *bus_jobs_new(shed_host_t *host, const char *command, int limit, int64_t timeout_ms,
                         err_t *err);
// Ends the commands that are running, and refuses what still waits.
void bus_jobs_destroy(bus_jobs_t **jobs);
// Never waits for a command.
void bus_jobs_add(bus_jobs_t *jobs, const shed_envelope_t *message);
