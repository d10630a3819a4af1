#include "actors/vmm/helpers/net/filter.h"

#include <arpa/inet.h>
#include <netinet/if_ether.h>
#include <string.h>

#include "actors/vmm/helpers/net/addresses.h"

enum {
    DNS_PORT = 53
};

filter_t filter_make(size_t mtu, filter_route_fn route, void *context)
{
    return (filter_t){
        .guest = ntohl(inet_addr(NET_GUEST_ADDRESS)),
        .gateway = ntohl(inet_addr(NET_GATEWAY_ADDRESS)),
        .netmask = ntohl(inet_addr(NET_NETMASK)),
        .mtu = mtu,
        .route = route,
        .context = context,
    };
}

// ARP ends at libslirp, which needs it to learn the guest's hardware address.
static bool is_guests_arp(const filter_t *filter, const uint8_t *frame, size_t length)
{
    struct ether_arp arp;
    if (length < ETHERNET_HEADER + sizeof arp ||
        read_be16(frame + offsetof(struct ether_header, ether_type)) != ETHERTYPE_ARP)
        return false;
    memcpy(&arp, frame + ETHERNET_HEADER, sizeof arp);
    return ntohs(arp.arp_hrd) == ARPHRD_ETHER && ntohs(arp.arp_pro) == ETHERTYPE_IP &&
           arp.arp_hln == sizeof arp.arp_sha && arp.arp_pln == sizeof arp.arp_spa &&
           (ntohs(arp.arp_op) == ARPOP_REQUEST || ntohs(arp.arp_op) == ARPOP_REPLY) &&
           read_be32(arp.arp_spa) == filter->guest;
}

// Multicast, the reserved range above it, and broadcast. By custom nobody reports errors for these.
static bool is_group(const filter_t *filter, uint32_t address)
{
    return address >> 24 >= 224 || address == (filter->gateway | ~filter->netmask);
}

// "This host", loopback, link-local, and our own network, where libslirp has aliases for the host.
static bool is_forbidden(const filter_t *filter, uint32_t address)
{
    return address >> 24 == 0 || address >> 24 == 127 || address >> 16 == (169 << 8 | 254) ||
           ((address ^ filter->gateway) & filter->netmask) == 0;
}

static verdict_t judge_destination(const filter_t *filter, const packet_t *packet)
{
    uint32_t address = packet->destination;
    if (address == filter->gateway &&
        (packet->protocol == IPPROTO_ICMP || packet->port == DNS_PORT))
        return VERDICT_PASS;
    if (is_group(filter, address))
        return VERDICT_DROP;
    if (is_forbidden(filter, address))
        return packet_dials(packet) ? VERDICT_PROHIBIT : VERDICT_DROP;
    // The rest of a connection can only go where its SYN was allowed to.
    if (!packet_dials(packet))
        return VERDICT_PASS;
    route_t route = filter->route(filter->context, address);
    if (route == ROUTE_REMOTE)
        return VERDICT_PASS;
    return route == ROUTE_HOST ? VERDICT_PROHIBIT : VERDICT_UNREACHABLE;
}

verdict_t filter_frame(const filter_t *filter, const uint8_t *frame, size_t length,
                       packet_t *packet)
{
    if (length > ETHERNET_HEADER + filter->mtu)
        return VERDICT_DROP;
    if (is_guests_arp(filter, frame, length))
        return VERDICT_PASS;
    if (!packet_parse(frame, length, packet) || packet->source != filter->guest)
        return VERDICT_DROP;
    return judge_destination(filter, packet);
}
