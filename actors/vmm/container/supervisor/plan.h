// What one run of a container shed is to be, and where its parts lie.
#pragma once

#include <stdint.h>
#include <sys/types.h>

#include "base/strv.h"

// A tmpfs that only the warden's mount namespace has. runc must reach it as the guest's root user,
// who cannot enter the state directory, so it covers a folder that every host has.
#define STAGE "/dev/shm"
// The root that runc is given. It holds the agent and, as a mount, the shed's own root.
#define STAGE_ROOT STAGE "/root"
#define STAGED_AGENT "/shed-agent"
#define STAGED_SHED "/shed"
#define STAGED_SHARES "/shares"
// Where the writable disk is mounted, outside that root.
#define STAGED_UPPER STAGE "/upper"
// In the shed's folder; see freezer.h.
#define FREEZE_SOCKET "freeze.sock"

enum {
    FIRST_LISTENER_FD = 3,
    GUEST_IDS = 65536, // users, and groups
};

typedef struct {
    const char *name, *id, *runc, *lower, *upper;
    int64_t cpus, memory_mb, max_processes, mtu;
    strv_t ports;  // the listening socket of each is inherited, from FIRST_LISTENER_FD on
    strv_t shares; // "TAG:ro:DIR" or "TAG:rw:DIR"
} plan_t;
