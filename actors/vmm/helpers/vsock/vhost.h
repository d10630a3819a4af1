// The back end of the vhost-user protocol: QEMU's messages, which set up, start and stop a device.
#pragma once

#include "actors/vmm/helpers/vsock/device.h"

typedef enum {
    VHOST_GET_FEATURES = 1,
    VHOST_SET_FEATURES = 2,
    VHOST_SET_OWNER = 3,
    VHOST_RESET_OWNER = 4,
    VHOST_SET_MEM_TABLE = 5,
    VHOST_SET_VRING_NUM = 8,
    VHOST_SET_VRING_ADDR = 9,
    VHOST_SET_VRING_BASE = 10,
    VHOST_GET_VRING_BASE = 11,
    VHOST_SET_VRING_KICK = 12,
    VHOST_SET_VRING_CALL = 13,
    VHOST_SET_VRING_ERR = 14,
    VHOST_GET_PROTOCOL_FEATURES = 15,
    VHOST_SET_PROTOCOL_FEATURES = 16,
    VHOST_SET_VRING_ENABLE = 18,
    VHOST_GET_CONFIG = 24,
} vhost_request_t;

enum {
    VHOST_VERSION = 1,
    VHOST_FLAG_REPLY = 4,
    VHOST_F_PROTOCOL_FEATURES = 30,
    VHOST_PROTOCOL_F_CONFIG = 9,
    VHOST_RING_TO_GUEST = 0,
    VHOST_RING_FROM_GUEST = 1,
    VHOST_RINGS = 2, // QEMU serves the third, for events, itself
};

// A message is a header and `size` bytes of payload, both in the host's byte order.
typedef struct {
    uint32_t request, flags, size;
} vhost_header_t;

typedef union {
    uint64_t number;
    struct {
        uint32_t index, value;
    } state;
    struct {
        uint32_t index, flags;
        uint64_t descriptors, used, available, log;
    } addresses;
    struct {
        uint32_t count, padding;
        region_t regions[MEMORY_REGIONS_MAX];
    } table;
    struct {
        uint32_t offset, size, flags;
        char bytes[256];
    } config;
} vhost_payload_t;

typedef struct vhost vhost_t;

// `fd` is non-blocking, and like `device` stays the caller's. When QEMU leaves or sends what cannot
// be obeyed, the loop is broken.
vhost_t *vhost_new(struct ev_loop *loop, int fd, device_t *device);
void vhost_destroy(vhost_t **self);
// What could not be obeyed, or NULL.
const char *vhost_failure(const vhost_t *self);
