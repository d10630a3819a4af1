// A container's host directories: bind mounts on which the directory's owner is the guest's user.
//
// They are made under STAGED_SHARES before the guest's mount namespace is, so the kernel locks
// their flags against the guest. For one that cannot be made, a file there says why.
#pragma once

#include "actors/vmm/container/supervisor/plan.h"
#include "base/err.h"

typedef struct {
    char *tag;
    int tree;      // the mount, not yet attached; or -1
    char *problem; // why not
    dev_t device;
} bind_t;

typedef struct {
    bind_t *items;
    size_t count;
    bool need_guard; // one is writable and has a privileged owner; see guard.h
} binds_t;

// Makes the mounts. This must come before the stage covers any of the directories.
binds_t binds_make(const plan_t *plan, uid_t first_id);
bool binds_stage(binds_t *binds, err_t *err);
