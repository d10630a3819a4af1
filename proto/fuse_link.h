// A share on a machine that has no virtiofs device. The guest listens on a vsock port, the host
// calls it, and the connection carries FUSE messages just as /dev/fuse gives and takes them.
#pragma once

#include <stdint.h>

enum {
    FUSE_LINK_MESSAGE_MAX = (1024 + 8) * 1024, // the largest read or write, and its headers
    FUSE_LINK_FIRST_PORT = 1 << 30,
};

// Both ends work the port out from the share's tag, by FNV-1a.
static inline uint32_t fuse_link_port(const char *tag)
{
    uint32_t hash = 2166136261U;
    for (; *tag; tag++)
        hash = (hash ^ (uint8_t)*tag) * 16777619U;
    return FUSE_LINK_FIRST_PORT + hash % FUSE_LINK_FIRST_PORT;
}
