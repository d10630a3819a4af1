#include "actors/vmm/helpers/net/packet.h"

#include <net/ethernet.h>
#include <netinet/ip_icmp.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <string.h>

enum {
    IP_HEADER = sizeof(struct ip),
    TCP_HEADER = sizeof(struct tcphdr),
    UDP_HEADER = sizeof(struct udphdr),
    ICMP_HEADER = 8,
    ICMP_QUOTE = IP_HEADER + 8,
    IP_VERSION_AND_LENGTH = 0x45,
};

_Static_assert(REFUSAL_MAX == ETHERNET_HEADER + IP_HEADER + ICMP_HEADER + ICMP_QUOTE, "");

// A header within a frame is not aligned, so its fields are read by offset.
#define FIELD(bytes, type, field) ((bytes) + offsetof(struct type, field))

uint16_t read_be16(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] << 8 | bytes[1]);
}

uint32_t read_be32(const uint8_t *bytes)
{
    return (uint32_t)read_be16(bytes) << 16 | read_be16(bytes + 2);
}

static struct tcphdr tcp_header(const packet_t *packet)
{
    struct tcphdr tcp;
    memcpy(&tcp, packet->transport, sizeof tcp);
    return tcp;
}

static bool parse_transport(packet_t *packet)
{
    size_t length = packet->transport_length;
    switch (packet->protocol) {
    case IPPROTO_TCP: {
        if (length < TCP_HEADER)
            return false;
        struct tcphdr tcp = tcp_header(packet);
        packet->port = ntohs(tcp.th_dport);
        return tcp.th_off * 4U >= TCP_HEADER && tcp.th_off * 4U <= length;
    }
    case IPPROTO_UDP:
        if (length < UDP_HEADER)
            return false;
        packet->port = read_be16(FIELD(packet->transport, udphdr, uh_dport));
        return read_be16(FIELD(packet->transport, udphdr, uh_ulen)) == length;
    case IPPROTO_ICMP:
        return length >= ICMP_HEADER && packet->transport[0] == ICMP_ECHO;
    default:
        return false;
    }
}

bool packet_parse(const uint8_t *frame, size_t length, packet_t *packet)
{
    if (length < ETHERNET_HEADER + IP_HEADER ||
        read_be16(FIELD(frame, ether_header, ether_type)) != ETHERTYPE_IP)
        return false;
    const uint8_t *ip = frame + ETHERNET_HEADER;
    size_t total = read_be16(FIELD(ip, ip, ip_len));
    if (ip[0] != IP_VERSION_AND_LENGTH || total < IP_HEADER || total > length - ETHERNET_HEADER ||
        (read_be16(FIELD(ip, ip, ip_off)) & ~IP_DF) != 0)
        return false;
    *packet = (packet_t){
        .frame = frame,
        .transport = ip + IP_HEADER,
        .transport_length = total - IP_HEADER,
        .source = read_be32(FIELD(ip, ip, ip_src)),
        .destination = read_be32(FIELD(ip, ip, ip_dst)),
        .protocol = *FIELD(ip, ip, ip_p),
    };
    return parse_transport(packet);
}

bool packet_dials(const packet_t *packet)
{
    return packet->protocol != IPPROTO_TCP || (tcp_header(packet).th_flags & TH_SYN);
}

// The Internet checksum, in network order, of an even number of bytes added to `sum`.
static uint16_t checksum(const void *bytes, size_t length, uint32_t sum)
{
    for (size_t i = 0; i < length; i += 2)
        sum += read_be16((const uint8_t *)bytes + i);
    while (sum > UINT16_MAX)
        sum = (sum & UINT16_MAX) + (sum >> 16);
    return htons((uint16_t)~sum);
}

static size_t answer(const packet_t *packet, uint32_t source, uint8_t protocol, const void *payload,
                     size_t length, uint8_t *reply)
{
    struct ether_header ethernet = {.ether_type = htons(ETHERTYPE_IP)};
    memcpy(ethernet.ether_dhost, FIELD(packet->frame, ether_header, ether_shost), ETHER_ADDR_LEN);
    memcpy(ethernet.ether_shost, FIELD(packet->frame, ether_header, ether_dhost), ETHER_ADDR_LEN);
    struct ip ip = {
        .ip_v = IPVERSION,
        .ip_hl = IP_HEADER / 4,
        .ip_len = htons((uint16_t)(IP_HEADER + length)),
        .ip_ttl = IPDEFTTL,
        .ip_p = protocol,
        .ip_src = {htonl(source)},
        .ip_dst = {htonl(packet->source)},
    };
    ip.ip_sum = checksum(&ip, sizeof ip, 0);
    memcpy(reply, &ethernet, ETHERNET_HEADER);
    memcpy(reply + ETHERNET_HEADER, &ip, IP_HEADER);
    memcpy(reply + ETHERNET_HEADER + IP_HEADER, payload, length);
    return ETHERNET_HEADER + IP_HEADER + length;
}

static size_t icmp_error(const packet_t *packet, uint32_t gateway, uint8_t code, uint8_t *reply)
{
    uint8_t icmp[ICMP_HEADER + ICMP_QUOTE] = {ICMP_UNREACH, code};
    memcpy(icmp + ICMP_HEADER, packet->frame + ETHERNET_HEADER, ICMP_QUOTE);
    uint16_t sum = checksum(icmp, sizeof icmp, 0);
    memcpy(FIELD(icmp, icmp, icmp_cksum), &sum, sizeof sum);
    return answer(packet, gateway, IPPROTO_ICMP, icmp, sizeof icmp, reply);
}

size_t packet_prohibit(const packet_t *packet, uint32_t gateway, uint8_t reply[REFUSAL_MAX])
{
    if (packet->protocol != IPPROTO_TCP)
        return icmp_error(packet, gateway, ICMP_UNREACH_FILTER_PROHIB, reply);
    struct tcphdr syn = tcp_header(packet), reset = {0};
    reset.th_sport = syn.th_dport;
    reset.th_dport = syn.th_sport;
    reset.th_ack = htonl(ntohl(syn.th_seq) + 1);
    reset.th_off = TCP_HEADER / 4;
    reset.th_flags = TH_RST | TH_ACK;
    uint32_t pseudo_header = (packet->source >> 16) + (packet->source & UINT16_MAX) +
                             (packet->destination >> 16) + (packet->destination & UINT16_MAX) +
                             IPPROTO_TCP + TCP_HEADER;
    reset.th_sum = checksum(&reset, sizeof reset, pseudo_header);
    return answer(packet, packet->destination, IPPROTO_TCP, &reset, sizeof reset, reply);
}

size_t packet_unreachable(const packet_t *packet, uint32_t gateway, uint8_t reply[REFUSAL_MAX])
{
    return icmp_error(packet, gateway, ICMP_UNREACH_NET, reply);
}
