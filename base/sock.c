#include "base/sock.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/os.h"

enum {
    STREAM = SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC
};

static int open_unix(const char *path, bool listener, err_t *err)
{
    autoclose int folder = -1;
    autofree char *alias = os_short_path(path, &folder, err);
    if (!alias)
        return -1;
    struct sockaddr_un place = {.sun_family = AF_UNIX};
    if (strlen(alias) >= sizeof place.sun_path) {
        err_set(err, "the socket name %s is too long", path);
        return -1;
    }
    memcpy(place.sun_path, alias, strlen(alias) + 1);
    const struct sockaddr *address = (const struct sockaddr *)&place;
    autoclose int fd = socket(AF_UNIX, STREAM, 0);
    if (fd >= 0 && (listener ? bind(fd, address, sizeof place) == 0 && listen(fd, SOMAXCONN) == 0
                             : connect(fd, address, sizeof place) == 0))
        return fd_take(&fd);
    err_errno(err, "cannot %s %s", listener ? "listen on" : "connect to", path);
    return -1;
}

int sock_listen_unix(const char *path, err_t *err)
{
    unlink(path);
    return open_unix(path, true, err);
}

int sock_connect_unix(const char *path, err_t *err)
{
    return open_unix(path, false, err);
}

static int listen_on(const char *address, int port, bool both_families, err_t *err)
{
    autofree char *service = xasprintf("%d", port);
    const struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV | AI_PASSIVE,
                                   .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    if (getaddrinfo(address, service, &hints, &found) != 0) {
        errno = EINVAL;
        err_set(err, "'%s' is not an IP address", address);
        return -1;
    }
    autofree char *endpoint = sock_endpoint(both_families ? "*" : address, port);
    int fd = socket(found->ai_family, STREAM, 0);
    if (fd >= 0) {
        sock_set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
        if (found->ai_family == AF_INET6)
            sock_set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, !both_families);
        if (bind(fd, found->ai_addr, found->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0)
            fd_close(&fd);
    }
    if (fd < 0)
        err_errno(err, "cannot listen on %s", endpoint);
    freeaddrinfo(found);
    return fd;
}

int sock_listen_tcp(const char *address, int port, err_t *err)
{
    if (!str_equal(address, "*"))
        return listen_on(address, port, false, err);
    int fd = listen_on("::", port, true, err);
    return fd < 0 && errno == EAFNOSUPPORT ? listen_on("0.0.0.0", port, false, err) : fd;
}

int sock_accept(int listener)
{
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0)
        sock_set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    return fd;
}

int sock_port(int fd)
{
    // The port lies at the same offset in both families.
    struct sockaddr_in6 place = {0};
    socklen_t size = sizeof place;
    return getsockname(fd, (struct sockaddr *)&place, &size) == 0 ? ntohs(place.sin6_port) : 0;
}

char *sock_endpoint(const char *address, int port)
{
    return strchr(address, ':') ? xasprintf("[%s]:%d", address, port)
                                : xasprintf("%s:%d", address, port);
}

void sock_set_option(int fd, int level, int option, int value)
{
    setsockopt(fd, level, option, &value, sizeof value);
}

void sock_keep_alive(int fd, int idle_s, int gap_s, int probes)
{
    sock_set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    sock_set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, idle_s);
    sock_set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, gap_s);
    sock_set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, probes);
}

void sock_limit_backlog(int fd, int unacknowledged_ms, int unsent_bytes)
{
    os_limit_unacknowledged(fd, unacknowledged_ms);
    sock_set_option(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, unsent_bytes);
}

void fd_set_nonblocking(int fd, bool nonblocking)
{
    int flags = fcntl(fd, F_GETFL);
    fcntl(fd, F_SETFL, nonblocking ? flags | O_NONBLOCK : flags & ~O_NONBLOCK);
}
