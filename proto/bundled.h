// The extensions that come with the server. Their guest halves are one program, which the server
// sends to a shed that has any of them enabled.
#pragma once

#include <stdbool.h>

#define BUNDLED_PROGRAM "shed-ext"
// In the guest's memory, so each boot starts without it.
#define BUNDLED_FOLDER "/run/shed/extensions"

#define NAMESPACE_SSH "ssh-agent"
#define NAMESPACE_AWS "aws-credentials"
#define NAMESPACE_DOCKER "docker-credentials"
#define NAMESPACE_PROXY "proxy"

// The `code` of the server's own answer to a request for one that is not enabled.
#define CODE_NOT_ENABLED "NOT_ENABLED"

bool extension_is_bundled(const char *namespace);
