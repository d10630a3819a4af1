// Vsock packets, to and from chains of guest memory.
#pragma once

#include <linux/virtio_vsock.h>

#include "actors/vmm/helpers/vsock/ring.h"

enum {
    HOST_CID = 2,
    GUEST_CID = 3,
    PACKET_HEADER_SIZE = sizeof(struct virtio_vsock_hdr),
    SHUTDOWN_BOTH = VIRTIO_VSOCK_SHUTDOWN_RCV | VIRTIO_VSOCK_SHUTDOWN_SEND,
};

// A header in our own memory and byte order.
typedef struct {
    uint32_t host_port, guest_port;
    uint16_t type, op;
    uint32_t length, flags;
    uint32_t window, forwarded; // the sender's buf_alloc and fwd_cnt
} packet_t;

// False unless the chain holds a whole packet from the guest to the host.
bool packet_decode(const chain_t *chain, packet_t *packet);
// Gets a receive buffer as ring_peek() does. It has room for a header and at least one byte.
bool packet_find_room(ring_t *ring, size_t ahead, chain_t *chain);
// Puts a header before the payload that is already in the ring's oldest chain, and finishes it.
void packet_finish(ring_t *ring, const chain_t *chain, const packet_t *packet);
// Sends a packet that has no payload. False if the ring has no buffer.
bool packet_send(ring_t *ring, const packet_t *packet);
