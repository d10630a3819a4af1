#include "agent/tcp_table.h"

#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>

// The address is one or four words in hex, each in the machine's byte order.
static bool is_reachable(const char *hex)
{
    struct in6_addr address = {0};
    size_t words = strlen(hex) / 8;
    for (size_t i = 0; i < words; i++) {
        char word[9] = {0};
        memcpy(word, hex + 8 * i, 8);
        address.s6_addr32[4 - words + i] = (uint32_t)strtoul(word, NULL, 16);
    }
    if (words == 4 && !IN6_IS_ADDR_V4MAPPED(&address))
        return IN6_IS_ADDR_UNSPECIFIED(&address) || IN6_IS_ADDR_LOOPBACK(&address);
    return address.s6_addr32[3] == INADDR_ANY || address.s6_addr32[3] == htonl(INADDR_LOOPBACK);
}

bool tcp_table_next(FILE *table, uint16_t *port)
{
    for (char line[256], address[33], digits[5], state[3]; fgets(line, sizeof line, table);) {
        if (sscanf(line, " %*[0-9]: %32[0-9A-F]:%4s %*s %2s", address, digits, state) != 3)
            continue;
        if (strtol(state, NULL, 16) != TCP_LISTEN)
            break;
        *port = (uint16_t)strtoul(digits, NULL, 16);
        if (is_reachable(address))
            return true;
    }
    return false;
}
