// The audit log: a line of JSON for each decision, written before the guest hears of it.
#pragma once

#include "extensions/credentials/host/call.h"

// Fails unless the log can be written.
bool audit_open(const config_t *config, err_t *err);
// Does nothing for a call without a result.
bool audit_write(const call_t *call, err_t *err);
