// IPv4 addresses and subnets, as numbers in the host's byte order.
#pragma once

#include <stdint.h>

#include "base/mem.h"

typedef struct {
    uint32_t address, mask;
} subnet_t;

// Reads "172.30.0.1/24", with a prefix length from 8 to 30.
bool subnet_parse(const char *text, subnet_t *subnet);
uint32_t subnet_broadcast(const subnet_t *subnet);
bool subnet_overlaps(const subnet_t *one, const subnet_t *other);
char *ipv4_text(uint32_t address);
