// A repository as it is typed: "owner/repo", "git@host:path", or an https, http, git or ssh URL.
#pragma once

#include "base/err.h"

enum {
    REPO_BYTES_MAX = 8192
};

// Fails with ERR_INVALID_REPO_URL. The error never quotes what was typed, which may hold a secret.
bool repo_check(const char *typed, err_t *err);

// The rest take what has passed the check. The caller frees each string.

// The full URL without credentials, which is safe to store and to show.
char *repo_url(const char *typed);
// Where it is cloned: "/home/shed/NAME".
char *repo_directory(const char *typed);
bool repo_uses_ssh(const char *typed);
// Decodes the login of an http or https URL; a missing password is "". False if there is none.
bool repo_credentials(const char *typed, char **user, char **password);
