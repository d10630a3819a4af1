// The docker-credentials namespace: the user's logins to the registries that a shed may use.
#pragma once

#include "extensions/credentials/host/call.h"

extern const provider_t docker_provider;

// One name for all the ways of writing a registry. The caller frees it.
char *registry_normalize(const char *written);
