// A guest's way out: frames go from the link through the filter into the stack, and back.
#pragma once

#include "actors/vmm/helpers/net/link.h"

// Confines this process, then serves the link until it closes.
bool gateway_run(link_kind_t kind, int fd, size_t mtu, err_t *err);
