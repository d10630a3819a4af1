// Decides which of a guest's frames libslirp may see. Root in the guest can send any bytes at all,
// so this lists what is allowed. It does no I/O and keeps no state.
#pragma once

#include "actors/vmm/helpers/net/packet.h"
#include "actors/vmm/helpers/net/route.h"

typedef enum {
    VERDICT_DROP,
    VERDICT_PASS,
    VERDICT_PROHIBIT,    // answer that the destination is forbidden
    VERDICT_UNREACHABLE, // answer that the host has no route to it
} verdict_t;

typedef route_t (*filter_route_fn)(void *context, uint32_t address);

typedef struct {
    uint32_t guest, gateway, netmask; // in host order
    size_t mtu;
    filter_route_fn route;
    void *context;
} filter_t;

// A filter for the network of addresses.h.
filter_t filter_make(size_t mtu, filter_route_fn route, void *context);
// Fills `packet` whenever the verdict calls for an answer.
verdict_t filter_frame(const filter_t *filter, const uint8_t *frame, size_t length,
                       packet_t *packet);
