#include "agent/loopback.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#include "base/sock.h"
#include "proto/proxy.h"

static uint8_t listeners[PORT_MAX + 1]; // how many of ours each port has

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} place_t;

static place_t place_of(int family, int port)
{
    place_t place = {.v6 = {.sin6_family = family, .sin6_port = htons(port)}};
    if (family == AF_INET)
        place.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    else
        place.v6.sin6_addr = in6addr_loopback;
    return place;
}

static int open_socket(int family, int level, int option)
{
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0)
        setsockopt(fd, level, option, &(int){1}, sizeof(int));
    return fd;
}

int loopback_connect(int family, int port)
{
    place_t place = place_of(family, port);
    int fd = open_socket(family, IPPROTO_TCP, TCP_NODELAY);
    if (fd >= 0 && connect(fd, &place.any, sizeof place) != 0 && errno != EINPROGRESS)
        fd_close(&fd);
    return fd;
}

int loopback_listen(int family, int port)
{
    place_t place = place_of(family, port);
    int fd = open_socket(family, SOL_SOCKET, SO_REUSEADDR);
    if (fd >= 0 && (bind(fd, &place.any, sizeof place) != 0 || listen(fd, SOMAXCONN) != 0))
        fd_close(&fd);
    if (fd >= 0)
        listeners[sock_port(fd)]++;
    return fd;
}

void loopback_close(int *fd)
{
    if (*fd >= 0)
        listeners[sock_port(*fd)]--;
    fd_close(fd);
}

bool loopback_is_own(int port)
{
    return listeners[port] > 0;
}
