// IPv4 packets in Ethernet frames: reading the guest's, and writing a refusal. No I/O.
#pragma once

#include <stdint.h>

#include "base/mem.h"

enum {
    ETHERNET_HEADER = 14,
    REFUSAL_MAX = 70, // Ethernet, IP, ICMP, and the quoted IP header with 8 bytes
};

// Numbers are in host order. The pointers lead into the frame.
typedef struct {
    const uint8_t *frame, *transport;
    size_t transport_length;
    uint32_t source, destination;
    uint8_t protocol;
    uint16_t port; // the destination's; 0 for a ping
} packet_t;

uint16_t read_be16(const uint8_t *bytes);
uint32_t read_be32(const uint8_t *bytes);

// Takes only what has one reading: a whole TCP segment, UDP datagram or echo request, with lengths
// that agree, in a packet that is no fragment and has no options. Checksums are not looked at.
bool packet_parse(const uint8_t *frame, size_t length, packet_t *packet);
// Whether libslirp may open a socket for this, or send it to a new address: anything but a TCP
// segment without SYN.
bool packet_dials(const packet_t *packet);

// These write the frame that answers `packet`, and return its length.

// A TCP reset, or else ICMP "administratively prohibited".
size_t packet_prohibit(const packet_t *packet, uint32_t gateway, uint8_t reply[REFUSAL_MAX]);
// ICMP "network unreachable".
size_t packet_unreachable(const packet_t *packet, uint32_t gateway, uint8_t reply[REFUSAL_MAX]);
