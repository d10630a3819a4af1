// A user's entry in passwd and group, read directly: a static program cannot use the image's NSS.
#pragma once

#include <sys/types.h>

#include "base/err.h"

#define GUEST_USER "shed"

typedef struct {
    char *name, *home;
    uid_t uid;
    gid_t gid;
    gid_t *groups; // the primary one first
    size_t group_count;
} account_t;

// Finds the user `name`, or root if there is none. With no name, finds whoever we are running as.
// A file that exists but cannot be read is an error, so that a fault never grants root.
bool account_load(const char *etc, const char *name, account_t *account, err_t *err);
void account_free(account_t *account);

// Takes its ids and groups for good, or fails with errno set.
bool account_become(const account_t *account);
// Sets HOME, USER and LOGNAME.
void account_set_variables(const account_t *account);
