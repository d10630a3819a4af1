// A container's control groups, on cgroup v1, hybrid and v2 hosts. runc sets the limits; this
// decides where the groups go, gives the guest's systemd its share, and removes them.
#pragma once

#include <sys/types.h>

#include "base/err.h"
#include "base/strv.h"

typedef struct {
    char *path;     // as runc takes it
    strv_t folders; // one in each hierarchy
    char *guests;   // the folder below which the guest may make groups, or NULL
    bool guests_v2;
    bool limits_swap;
} cgroups_t;

#define autocgroups __attribute__((cleanup(cgroups_free)))
void cgroups_free(cgroups_t *cgroups);

// Chooses the folders, and notes them in `dir` before any exists.
bool cgroups_plan(const char *dir, const char *name, cgroups_t *cgroups, err_t *err);
// Lets `owner` arrange processes below the container's group, but not change its limits.
bool cgroups_delegate(const cgroups_t *cgroups, uid_t owner, err_t *err);
// Removes the groups that are noted in `dir`, if any, once their dying processes are gone.
bool cgroups_remove(const char *dir, err_t *err);
// On version 1, processes whose group somebody has frozen do not even die without this.
void cgroups_thaw(const char *dir);
