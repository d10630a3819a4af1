// Host directories that appear in a shed: the rules for naming them, and their JSON. Nothing here
// looks at the disk.
#pragma once

#include "base/json.h"
#include "base/strv.h"

#define GUEST_HOME "/home/shed"

enum {
    MOUNTS_MAX = 32,       // of a shed's own, and again of the server's
    MOUNT_PATH_MAX = 1024, // bytes in a source or a target
};

typedef struct {
    char *name;   // its key in server.yaml; NULL for a project's
    char *source; // on the host, as it was asked for
    char *pinned; // a project's source as it resolved when the shed was made, or NULL
    char *target; // in the guest
    bool readonly;
} host_mount_t;

// A zeroed list is empty. It owns its strings.
typedef struct {
    host_mount_t *items;
    size_t count;
} mount_list_t;

// Adds a copy.
void mounts_add(mount_list_t *list, const host_mount_t *mount);
void mounts_free(mount_list_t *list);

// Whether the directories of a create go with each other and with its repo.
bool mounts_check_choice(const char *local_dir, bool has_add_dirs, bool has_repo, err_t *err);
// Adds a mount under the guest's home for `local_dir`, if set, and for each of `add_dirs`.
bool mounts_plan(const char *local_dir, const char *const *add_dirs, mount_list_t *list,
                 err_t *err);
// Why a path can be no source, as words that follow it; or NULL.
const char *mount_path_fault(const char *path);
// An absolute path without "." parts or doubled and trailing slashes. ".." stays.
char *mount_path_tidy(const char *path);
// Whether `path` is `folder` or lies below it. Both are tidy.
bool mount_path_within(const char *path, const char *folder);

// The API's array, or with `stored` the record's.
json_t *mounts_to_json(const mount_list_t *list, bool stored);
bool mounts_from_json(const json_t *array, mount_list_t *list, err_t *err);
// Adds SHED_NAME, SHED_WORKSPACE and any SHED_ADD_DIRS, given the API's object of a shed.
void mounts_add_variables(const json_t *shed, strv_t *env);
