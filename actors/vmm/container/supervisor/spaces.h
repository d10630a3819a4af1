// The user and network namespaces of a container. They are made before runc, which joins them,
// because the disks are mapped through the one and the tap lives in the other.
#pragma once

#include <sys/types.h>

#include "base/err.h"

#define GUEST_CARD "eth0"

typedef struct {
    uid_t first_id; // what the guest's root is on the host, as a user and as a group
    int user, net, tap;
} spaces_t;

// `slot` chooses the range of ids, and must be no other running container's.
bool spaces_make(int slot, spaces_t *spaces, err_t *err);
// Takes `id` as the effective user and group, with all of root's capabilities; 0 goes back. The
// kernel clears the caller's parent-death signal, here and so in spaces_make().
bool spaces_act_as(uid_t id, err_t *err);
// fork(2), with the child in the new namespaces that the CLONE_NEW* `flags` name.
pid_t spaces_fork(int flags);
