// The system calls that a container may make.
#pragma once

#include <jansson.h>

// The `seccomp` object of an OCI runtime configuration.
json_t *profile_seccomp(void);
