#include "agent/dhcp.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <netpacket/packet.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "agent/identity.h"
#include "agent/network.h"
#include "agent/process.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/os.h"

#define COOKIE 0x63825363

enum {
    SERVER_PORT = 67,
    CLIENT_PORT = 68,
    IP_HEADER_MIN = 20,
    UDP_HEADER = 8,
    BOOT_REQUEST = 1,
    BOOT_REPLY = 2,
    BROADCAST_FLAG = 0x8000,
    DISCOVER = 1,
    REQUEST = 3,
    FIRST_LEASE_WAIT_MS = 5000,
    FIRST_RETRY_MS = 500,
    LAST_RETRY_MS = 16000,
    // A guest's timers stand still while its host sleeps, and the lease's time does not.
    RENEW_MAX_S = 600,
    RENEW_MIN_S = 10,
};

enum {
    OPTION_PAD = 0,
    OPTION_NETMASK = 1,
    OPTION_GATEWAY = 3,
    OPTION_DNS = 6,
    OPTION_ADDRESS = 50,
    OPTION_SECONDS = 51,
    OPTION_TYPE = 53,
    OPTION_SERVER = 54,
    OPTION_WANTED = 55,
    OPTION_END = 255,
};

typedef struct {
    uint8_t op, card_type, card_length, hops;
    uint32_t id;
    uint16_t elapsed, flags;
    struct in_addr client, yours, next_server, relay;
    uint8_t card[16], server_name[64], file[128];
    uint32_t cookie;
    uint8_t options[60]; // the least that servers take
} message_t;

typedef struct {
    const char *device;
    int sender, receiver;
    message_t blank;
} exchange_t;

static void take_option(uint8_t code, const uint8_t *value, size_t length, dhcp_lease_t *lease)
{
    void *field = code == OPTION_NETMASK   ? &lease->netmask
                  : code == OPTION_GATEWAY ? &lease->gateway
                  : code == OPTION_DNS     ? &lease->dns
                  : code == OPTION_SERVER  ? &lease->server
                  : code == OPTION_SECONDS ? (void *)&lease->seconds
                                           : NULL;
    if (field && length >= sizeof(uint32_t))
        memcpy(field, value, sizeof(uint32_t));
    if (code == OPTION_TYPE && length == 1)
        lease->type = *value;
}

bool dhcp_parse(const uint8_t *packet, size_t length, uint32_t id, dhcp_lease_t *lease)
{
    const size_t fixed = offsetof(message_t, options);
    size_t udp = length < IP_HEADER_MIN ? 0 : (size_t)(packet[0] & 0xf) * 4;
    if (udp < IP_HEADER_MIN || length < udp + UDP_HEADER + fixed || packet[9] != IPPROTO_UDP ||
        (packet[udp + 2] << 8 | packet[udp + 3]) != CLIENT_PORT)
        return false;
    message_t message = {0};
    memcpy(&message, packet + udp + UDP_HEADER, fixed);
    if (message.op != BOOT_REPLY || message.id != id || message.cookie != htonl(COOKIE))
        return false;
    *lease = (dhcp_lease_t){.address = message.yours};
    for (size_t at = udp + UDP_HEADER + fixed; at < length && packet[at] != OPTION_END;) {
        uint8_t code = packet[at++];
        if (code == OPTION_PAD)
            continue;
        if (at == length || packet[at] > length - at - 1)
            return false;
        take_option(code, packet + at + 1, packet[at], lease);
        at += 1U + packet[at];
    }
    lease->seconds = ntohl(lease->seconds);
    return lease->type != 0;
}

// Replies are read below IP, which would drop them for as long as the card has no address.
static bool open_exchange(exchange_t *self)
{
    struct ifreq card = {0};
    snprintf(card.ifr_name, sizeof card.ifr_name, "%s", self->device);
    const struct sockaddr_in port = {.sin_family = AF_INET, .sin_port = htons(CLIENT_PORT)};
    const struct sockaddr_ll wire = {.sll_family = AF_PACKET,
                                     .sll_protocol = htons(ETHERTYPE_IP),
                                     .sll_ifindex = (int)if_nametoindex(self->device)};
    const int on = 1;
    if (ioctl(self->sender, SIOCGIFHWADDR, &card) != 0 ||
        setsockopt(self->sender, SOL_SOCKET, SO_BROADCAST, &on, sizeof on) != 0 ||
        setsockopt(self->sender, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        setsockopt(self->sender, SOL_SOCKET, SO_BINDTODEVICE, card.ifr_name, IFNAMSIZ) != 0 ||
        bind(self->sender, (const struct sockaddr *)&port, sizeof port) != 0 ||
        bind(self->receiver, (const struct sockaddr *)&wire, sizeof wire) != 0)
        return false;
    self->blank = (message_t){.op = BOOT_REQUEST,
                              .card_type = 1,
                              .card_length = ETHER_ADDR_LEN,
                              .flags = htons(BROADCAST_FLAG),
                              .cookie = htonl(COOKIE)};
    memcpy(self->blank.card, card.ifr_hwaddr.sa_data, ETHER_ADDR_LEN);
    os_random(&self->blank.id, sizeof self->blank.id);
    return true;
}

static uint8_t *put_address(uint8_t *at, uint8_t code, struct in_addr address)
{
    if (!address.s_addr)
        return at;
    *at++ = code;
    *at++ = sizeof address;
    return mempcpy(at, &address, sizeof address);
}

// Broadcasts a message that asks for the address in `lease`, and replaces that with the answer.
static bool ask(const exchange_t *self, uint8_t type, int awaited, int wait_ms, dhcp_lease_t *lease)
{
    message_t message = self->blank;
    const uint8_t start[] = {OPTION_TYPE,    1,         type, OPTION_WANTED, 3, OPTION_NETMASK,
                             OPTION_GATEWAY, OPTION_DNS};
    uint8_t *at = mempcpy(message.options, start, sizeof start);
    at = put_address(at, OPTION_ADDRESS, lease->address);
    *put_address(at, OPTION_SERVER, lease->server) = OPTION_END;
    const struct sockaddr_in everyone = {AF_INET, htons(SERVER_PORT), {INADDR_BROADCAST}, {0}};
    sendto(self->sender, &message, sizeof message, 0, (const struct sockaddr *)&everyone,
           sizeof everyone);
    int64_t deadline_ms = clock_steady_ms() + wait_ms;
    for (int left = wait_ms; left > 0 && poll(&(struct pollfd){self->receiver, POLLIN, 0}, 1, left);
         left = clock_ms_until(deadline_ms)) {
        uint8_t packet[ETHERMTU];
        ssize_t count = recv(self->receiver, packet, sizeof packet, MSG_DONTWAIT);
        if (count > 0 && dhcp_parse(packet, (size_t)count, message.id, lease) &&
            lease->type == awaited && lease->address.s_addr)
            return true;
    }
    return false;
}

// Renewing is done the same way, asking for the address that is held.
static bool obtain(const char *device, struct in_addr held, int wait_ms, dhcp_lease_t *lease)
{
    autoclose int sender = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    autoclose int receiver = socket(AF_PACKET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    exchange_t exchange = {.device = device, .sender = sender, .receiver = receiver};
    *lease = (dhcp_lease_t){.address = held};
    if (!open_exchange(&exchange)) {
        poll(NULL, 0, wait_ms);
        return false;
    }
    return ask(&exchange, DISCOVER, DHCP_OFFER, wait_ms, lease) &&
           ask(&exchange, REQUEST, DHCP_ACK, wait_ms, lease);
}

static const char *text_of(struct in_addr address, char text[INET_ADDRSTRLEN])
{
    return address.s_addr ? inet_ntop(AF_INET, &address, text, INET_ADDRSTRLEN) : NULL;
}

static void apply(cmdline_t cmdline, const dhcp_lease_t *lease)
{
    char texts[4][INET_ADDRSTRLEN];
    cmdline.address = text_of(lease->address, texts[0]);
    cmdline.netmask = text_of(lease->netmask, texts[1]);
    cmdline.gateway = text_of(lease->gateway, texts[2]);
    err_t err;
    if (!network_configure(&cmdline, &err))
        log_warn("%s", err.text);
    if (text_of(lease->dns, texts[3]))
        identity_set_resolver("/etc", texts[3]);
}

// Closes `ready` once there is a lease.
static _Noreturn void keep_lease(const cmdline_t *cmdline, int ready)
{
    dhcp_lease_t held = {0}, lease;
    for (;;) {
        int wait_ms = FIRST_RETRY_MS;
        while (!obtain(cmdline->device ? cmdline->device : "eth0", held.address, wait_ms, &lease))
            wait_ms = wait_ms < LAST_RETRY_MS ? wait_ms * 2 : wait_ms;
        if (lease.address.s_addr != held.address.s_addr || lease.dns.s_addr != held.dns.s_addr ||
            lease.gateway.s_addr != held.gateway.s_addr)
            apply(*cmdline, &lease);
        held = lease;
        fd_close(&ready);
        uint32_t half = lease.seconds / 2;
        sleep(half > RENEW_MAX_S ? RENEW_MAX_S : half < RENEW_MIN_S ? RENEW_MIN_S : half);
    }
}

void dhcp_start(const cmdline_t *cmdline)
{
    int ends[2] = {-1, -1};
    pid_t pid = pipe2(ends, O_CLOEXEC) == 0 ? process_fork() : -1;
    autoclose int reader = ends[0], writer = ends[1];
    if (pid == 0) {
        process_close_others(writer);
        process_reset_signals();
        prctl(PR_SET_NAME, "shed-dhcp");
        keep_lease(cmdline, writer);
    }
    fd_close(&writer);
    if (pid < 0)
        log_warn("cannot start DHCP: %s", strerror(errno));
    else if (poll(&(struct pollfd){reader, POLLIN, 0}, 1, FIRST_LEASE_WAIT_MS) == 0)
        log_warn("no DHCP server has answered yet; the shed has no network until one does");
}
