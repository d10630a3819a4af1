// The guest halves of the credential extensions. None keeps a secret: each passes a client's
// question to shed-host-agent, and its answer back.
#pragma once

#include "extensions/guest/extension.h"

extern const extension_t ssh_agent_extension, aws_extension, docker_extension;
