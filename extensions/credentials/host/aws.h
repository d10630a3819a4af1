// The aws-credentials namespace: each shed gets short-lived keys for its own role.
#pragma once

#include "extensions/credentials/host/call.h"

extern const provider_t aws_provider;
