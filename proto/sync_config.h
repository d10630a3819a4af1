// ~/.shed/sync.yaml: the features that `shed sync` can copy, and the profiles that list them.
#pragma once

#include "base/err.h"
#include "base/strv.h"

#define SYNC_CONFIG_PATH "~/.shed/sync.yaml"
#define SYNC_DEFAULT_PROFILE "default"

typedef struct {
    char *source, *target;
    char *include; // a glob, or NULL
} sync_path_t;

typedef struct {
    char *name;
    sync_path_t *paths;
    size_t path_count;
    strv_t commands; // postSync
} sync_feature_t;

typedef struct {
    sync_feature_t *features; // in the order to run them
    size_t count;
    strv_t warnings;
} sync_plan_t;

#define autosyncplan __attribute__((cleanup(sync_plan_free)))

// Checks the whole file, and fills a zeroed `plan` with one feature, or if that is NULL, with a
// profile's. If the file or the choice does not exist, the error's code is ERR_NOT_FOUND.
bool sync_plan_load(const char *path, const char *profile, const char *feature, sync_plan_t *plan,
                    err_t *err);
void sync_plan_free(sync_plan_t *plan);
