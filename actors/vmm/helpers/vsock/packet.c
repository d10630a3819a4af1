#include "actors/vmm/helpers/vsock/packet.h"

#include <endian.h>
#include <string.h>

bool packet_decode(const chain_t *chain, packet_t *packet)
{
    if (chain->length < PACKET_HEADER_SIZE)
        return false;
    struct virtio_vsock_hdr header = {0};
    struct iovec parts[CHAIN_PARTS_MAX];
    size_t count = chain_slice(chain, 0, sizeof header, parts);
    for (size_t i = 0, at = 0; i < count; at += parts[i++].iov_len)
        memcpy((char *)&header + at, parts[i].iov_base, parts[i].iov_len);

    *packet = (packet_t){.host_port = le32toh(header.dst_port),
                         .guest_port = le32toh(header.src_port),
                         .type = le16toh(header.type),
                         .op = le16toh(header.op),
                         .length = le32toh(header.len),
                         .flags = le32toh(header.flags),
                         .window = le32toh(header.buf_alloc),
                         .forwarded = le32toh(header.fwd_cnt)};
    return le64toh(header.src_cid) == GUEST_CID && le64toh(header.dst_cid) == HOST_CID &&
           packet->length <= chain->length - PACKET_HEADER_SIZE;
}

bool packet_find_room(ring_t *ring, size_t ahead, chain_t *chain)
{
    if (!ring_peek(ring, ahead, true, chain))
        return false;
    if (chain->length <= PACKET_HEADER_SIZE)
        ring->fault = "a receive buffer is too small for a packet";
    return !ring->fault;
}

void packet_finish(ring_t *ring, const chain_t *chain, const packet_t *packet)
{
    struct virtio_vsock_hdr header = {.src_cid = htole64(HOST_CID),
                                      .dst_cid = htole64(GUEST_CID),
                                      .src_port = htole32(packet->host_port),
                                      .dst_port = htole32(packet->guest_port),
                                      .len = htole32(packet->length),
                                      .type = htole16(packet->type),
                                      .op = htole16(packet->op),
                                      .flags = htole32(packet->flags),
                                      .buf_alloc = htole32(packet->window),
                                      .fwd_cnt = htole32(packet->forwarded)};
    struct iovec parts[CHAIN_PARTS_MAX];
    size_t count = chain_slice(chain, 0, sizeof header, parts);
    for (size_t i = 0, at = 0; i < count; at += parts[i++].iov_len)
        memcpy(parts[i].iov_base, (char *)&header + at, parts[i].iov_len);
    ring_finish(ring, chain, sizeof header + packet->length);
}

bool packet_send(ring_t *ring, const packet_t *packet)
{
    chain_t chain;
    if (!packet_find_room(ring, 0, &chain))
        return false;
    packet_finish(ring, &chain, packet);
    return true;
}
