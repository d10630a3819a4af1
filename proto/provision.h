// A project's .shed/provision.yaml, and what the server and the agent agree on to run its hooks.
#pragma once

#include <stdint.h>

#include "base/err.h"
#include "base/strv.h"

#define PROVISION_FILE ".shed/provision.yaml" // in the landing directory
#define PROVISION_FILE_MAX (256 * KIB)
// The control op that succeeds only if the home directory has such a file.
#define PROVISION_FIND_OP "find-provision"

// Exit codes of `shed-agent hook`.
enum {
    PROVISION_ABSENT = 3,
    HOOK_TIMED_OUT = 124,
};

typedef enum {
    HOOK_INSTALL,
    HOOK_STARTUP,
    HOOK_SHUTDOWN,
    HOOK_COUNT,
} hook_t;

typedef struct {
    char *scripts[HOOK_COUNT]; // paths as written; NULL for a hook that is not set
    strv_t env;                // "NAME=value"
    int64_t timeout_ms;
    strv_t warnings;
} provision_t;

#define autoprovision __attribute__((cleanup(provision_free)))

const char *hook_name(hook_t hook);
// Fills a zeroed `provision` from a file's bytes, which errors call `name`.
bool provision_parse(const char *name, const char *bytes, size_t length, provision_t *provision,
                     err_t *err);
void provision_free(provision_t *provision);
