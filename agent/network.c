#include "agent/network.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <net/if.h>
#include <net/route.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

#include "base/file.h"

static struct ifreq request_for(const char *device)
{
    struct ifreq request = {0};
    snprintf(request.ifr_name, sizeof request.ifr_name, "%s", device);
    return request;
}

static bool parse_address(const char *text, struct sockaddr *place, err_t *err)
{
    struct sockaddr_in address = {.sin_family = AF_INET};
    if (inet_pton(AF_INET, text, &address.sin_addr) != 1)
        return err_set(err, "'%s' in ip= is not an IPv4 address", text);
    memcpy(place, &address, sizeof address);
    return true;
}

static bool bring_up(int fd, const char *device, err_t *err)
{
    struct ifreq request = request_for(device);
    bool found = ioctl(fd, SIOCGIFFLAGS, &request) == 0;
    request.ifr_flags |= IFF_UP;
    return (found && ioctl(fd, SIOCSIFFLAGS, &request) == 0) ||
           err_errno(err, "cannot bring up %s", device);
}

static bool set_mtu(int fd, const char *device, int mtu, err_t *err)
{
    struct ifreq request = request_for(device);
    request.ifr_mtu = mtu;
    return ioctl(fd, SIOCSIFMTU, &request) == 0 ||
           err_errno(err, "cannot set the MTU of %s to %d", device, mtu);
}

static bool set_address(int fd, const char *device, unsigned long kind, const char *text,
                        err_t *err)
{
    struct ifreq request = request_for(device);
    return parse_address(text, &request.ifr_addr, err) &&
           (ioctl(fd, kind, &request) == 0 || err_errno(err, "cannot give %s %s", device, text));
}

static bool set_gateway(int fd, const char *gateway, err_t *err)
{
    struct rtentry route = {.rt_dst.sa_family = AF_INET,
                            .rt_genmask.sa_family = AF_INET,
                            .rt_flags = RTF_UP | RTF_GATEWAY};
    return parse_address(gateway, &route.rt_gateway, err) &&
           (ioctl(fd, SIOCADDRT, &route) == 0 || errno == EEXIST ||
            err_errno(err, "cannot route by %s", gateway));
}

// The host carries no IPv6, so the card would call for a router for ever. A kernel without IPv6 has
// no such setting.
static void disable_ipv6(const char *device)
{
    autofree char *path = xasprintf("/proc/sys/net/ipv6/conf/%s/disable_ipv6", device);
    autoclose int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0)
        fd_write_all(fd, "1", 1);
}

bool network_configure(const cmdline_t *cmdline, err_t *err)
{
    autoclose int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return err_errno(err, "cannot configure the network");
    if (!bring_up(fd, "lo", err))
        return false;
    const char *card = cmdline->device ? cmdline->device : "eth0";
    disable_ipv6(card);
    if (cmdline->dhcp && !bring_up(fd, card, err))
        return false;
    if (cmdline->address &&
        !(set_address(fd, card, SIOCSIFADDR, cmdline->address, err) &&
          (!cmdline->netmask || set_address(fd, card, SIOCSIFNETMASK, cmdline->netmask, err)) &&
          bring_up(fd, card, err) && (!cmdline->gateway || set_gateway(fd, cmdline->gateway, err))))
        return false;
    return !cmdline->mtu || set_mtu(fd, card, cmdline->mtu, err);
}
