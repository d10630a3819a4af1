// The operations that the host asks for in the namespace system:control.
#pragma once

#include "agent/settings.h"
#include "proto/envelope.h"

typedef void control_answer_fn(uint64_t asker, const envelope_t *reply);

// Calls `answer` exactly once, now or later.
void control_handle(const settings_t *settings, const envelope_t *request,
                    control_answer_fn *answer, uint64_t asker);
// Starts a sync that nobody waits for.
void control_flush_disks(const settings_t *settings);
