// The logins that `docker login` keeps: in $DOCKER_CONFIG/config.json or ~/.docker/config.json, or
// with the credential helper that the file names.
#pragma once

#include "base/err.h"

// All are NULL if there is no login.
typedef struct {
    char *basic;         // "Basic ...", for a header
    char *refresh_token; // instead, for a registry that gave one
} login_t;

#define autologin __attribute__((cleanup(login_free)))
bool login_find(const char *host, login_t *login, err_t *err);
void login_free(login_t *login);
