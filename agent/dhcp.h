// A DHCP client, for a hypervisor whose NAT hands out the addresses (RFC 2131).
#pragma once

#include <netinet/in.h>

#include "agent/cmdline.h"

enum {
    DHCP_OFFER = 2,
    DHCP_ACK = 5,
};

// What a server's message says. An address that it leaves out is 0.
typedef struct {
    int type;
    struct in_addr address, netmask, gateway, dns, server;
    uint32_t seconds;
} dhcp_lease_t;

// Reads an IP packet. False unless it is a server's message about the exchange `id`.
bool dhcp_parse(const uint8_t *packet, size_t length, uint32_t id, dhcp_lease_t *lease);
// Starts a process that gets a lease and keeps it, and waits a few seconds for the first.
void dhcp_start(const cmdline_t *cmdline);
