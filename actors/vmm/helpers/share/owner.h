// A shared directory's owner, who is the guest's user inside the shed.
#pragma once

#include <sys/types.h>

#include "base/err.h"

enum {
    GUEST_USER_ID = 1000 // and its group
};

typedef struct {
    uid_t uid;
    gid_t gid;
} owner_t;

// Opens a directory as O_PATH. A symlink anywhere in `path` is an error, since the server has
// resolved it and a guest may have changed it since.
int owner_open(const char *path, owner_t *owner, err_t *err);
// Whether it is root or a system account, as user or as group. A setuid or setgid file of such an
// owner would hand its powers to whoever runs it, so guests must not be able to make one.
bool owner_is_privileged(const owner_t *owner);
// Gives the new user namespace of `pid` one user and one group: `inside` is `outside`.
bool owner_map(pid_t pid, const owner_t *inside, const owner_t *outside, err_t *err);
