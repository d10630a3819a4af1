// The private network between a guest and its shed-net. Every shed has the same one, to itself.
#pragma once

#define NET_GUEST_ADDRESS "192.168.127.2"
#define NET_PREFIX_LENGTH 24
#define NET_NETMASK "255.255.255.0"
#define NET_GATEWAY_ADDRESS "192.168.127.1"
#define NET_DNS_ADDRESS NET_GATEWAY_ADDRESS

// Costs are per frame, and frames end at shed-net, so they are as large as libslirp takes.
#define NET_DEFAULT_MTU 65520
