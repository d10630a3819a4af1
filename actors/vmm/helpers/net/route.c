#include "actors/vmm/helpers/net/route.h"

#include <arpa/inet.h>
#include <linux/in_route.h>
#include <linux/rtnetlink.h>
#include <sys/socket.h>

int route_open(err_t *err)
{
    // Once it is connected to the kernel, no process can send it a false answer.
    struct sockaddr_nl kernel = {.nl_family = AF_NETLINK};
    autoclose int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);
    if (fd < 0 || connect(fd, (struct sockaddr *)&kernel, sizeof kernel) != 0) {
        err_errno(err, "cannot read the host's routes over netlink");
        return -1;
    }
    return fd_take(&fd);
}

route_t route_find(int fd, uint32_t address)
{
    struct {
        struct nlmsghdr header;
        struct rtmsg route;
        struct rtattr attribute;
        uint32_t address;
    } message = {
        .header = {.nlmsg_len = sizeof message,
                   .nlmsg_type = RTM_GETROUTE,
                   .nlmsg_flags = NLM_F_REQUEST,
                   .nlmsg_seq = address},
        .route = {.rtm_family = AF_INET, .rtm_dst_len = 32},
        .attribute = {.rta_len = RTA_LENGTH(sizeof address), .rta_type = RTA_DST},
        .address = htonl(address),
    };
    // The one answer is queued before send returns. Its start is enough; the rest is cut off.
    if (send(fd, &message, sizeof message, 0) != sizeof message ||
        recv(fd, &message, sizeof message, 0) != sizeof message ||
        message.header.nlmsg_seq != address || message.header.nlmsg_type != RTM_NEWROUTE)
        return ROUTE_NONE;
    // An ordinary route through the loopback device has only the flag to give it away.
    bool remote = message.route.rtm_type == RTN_UNICAST && !(message.route.rtm_flags & RTCF_LOCAL);
    return remote ? ROUTE_REMOTE : ROUTE_HOST;
}
