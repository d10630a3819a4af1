#include "base/subnet.h"

#include <arpa/inet.h>
#include <string.h>

#include "base/text.h"

bool subnet_parse(const char *text, subnet_t *subnet)
{
    size_t slash = strcspn(text, "/");
    autofree char *head = xstrndup(text, slash);
    struct in_addr address;
    int64_t bits;
    *subnet = (subnet_t){0};
    if (!text[slash] || inet_pton(AF_INET, head, &address) != 1 ||
        !text_to_int(text + slash + 1, 8, 30, &bits))
        return false;
    *subnet = (subnet_t){ntohl(address.s_addr), UINT32_MAX << (32 - bits)};
    return true;
}

uint32_t subnet_broadcast(const subnet_t *subnet)
{
    return subnet->address | ~subnet->mask;
}

bool subnet_overlaps(const subnet_t *one, const subnet_t *other)
{
    return ((one->address ^ other->address) & one->mask & other->mask) == 0;
}

char *ipv4_text(uint32_t address)
{
    return xasprintf("%u.%u.%u.%u", address >> 24, address >> 16 & 0xff, address >> 8 & 0xff,
                     address & 0xff);
}
