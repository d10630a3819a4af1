// Freezes a container's upper disk while the server copies it (base/freeze.h), since the guest
// has no right to. A child of the supervisor holds the freeze, so if either is killed, the other
// still thaws.
#pragma once

#include "actors/vmm/container/supervisor/plan.h"

typedef struct {
    const plan_t *plan;
    pid_t warden;
    int listener;
    pid_t holder; // 0 for none
} freezer_t;

// Starts a holder for the connection that waits. There must be none yet.
void freezer_accept(freezer_t *self);
// Notes that the holder has ended, if it has. With `now`, ends it first.
void freezer_reap(freezer_t *self, bool now);
