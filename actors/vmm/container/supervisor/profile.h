// The system calls that a container may make.
#pragma once

#include <jansson.h>
#include <stdbool.h>

// The `seccomp` object of an OCI runtime configuration.
// With `guarded`, it has the rules that guard.h describes.
json_t *profile_seccomp(bool guarded);
