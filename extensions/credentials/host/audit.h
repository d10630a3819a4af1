// The audit log: a line of JSON for each decision, written before the guest hears of it. It is a
// journal, whose oldest lines go. So that no shed can soon flood its own deeds away, each has a
// daily allowance, which is a small part of what the journal keeps.
#pragma once

#include "base/clock.h"
#include "extensions/credentials/host/call.h"

#define AUDIT_ALLOWANCE (4 * MIB)
#define AUDIT_DAY_MS (24 * (60 * MINUTE_MS))

// Fails unless the log can be written.
bool audit_open(const config_t *config, err_t *err);
// NULL while the shed has allowance left, and otherwise the payload that refuses it. The first
// refusal of a day is recorded.
json_t *audit_admit(call_t *call, int64_t now_ms);
// Does nothing for a call without a result.
bool audit_write(const call_t *call, err_t *err);
// Brings to the disk what has been written since the last time.
void audit_flush(const config_t *config);
