#include "base/seats.h"

#include <arpa/inet.h>
#include <string.h>
#include <sys/resource.h>

#include "base/json.h"

enum {
    NETWORK_BYTES = 8,   // one machine commonly has a whole IPv6 /64 to itself
    MAPPED_IPV4_AT = 12, // in an IPv6 address
};

struct seats {
    size_t limit, taken;
    json_t *held; // a count for each client that has any
};

peer_t peer_from_address(const struct sockaddr *address)
{
    peer_t peer = {"unknown"};
    if (address->sa_family == AF_INET) {
        inet_ntop(AF_INET, &((const struct sockaddr_in *)address)->sin_addr, peer.text,
                  sizeof peer.text);
    } else if (address->sa_family == AF_INET6) {
        const struct in6_addr *v6 = &((const struct sockaddr_in6 *)address)->sin6_addr;
        if (IN6_IS_ADDR_V4MAPPED(v6))
            inet_ntop(AF_INET, v6->s6_addr + MAPPED_IPV4_AT, peer.text, sizeof peer.text);
        else
            inet_ntop(AF_INET6, v6, peer.text, sizeof peer.text);
    }
    return peer;
}

peer_t peer_of_socket(int fd)
{
    struct sockaddr_storage address = {0};
    getpeername(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address});
    return peer_from_address((struct sockaddr *)&address);
}

static peer_t client_of(const peer_t *peer)
{
    peer_t client = *peer;
    struct in6_addr v6;
    if (inet_pton(AF_INET6, peer->text, &v6) == 1) {
        memset(v6.s6_addr + NETWORK_BYTES, 0, sizeof v6 - NETWORK_BYTES);
        inet_ntop(AF_INET6, &v6, client.text, sizeof client.text);
    }
    return client;
}

size_t seats_limit(size_t wanted, size_t files_each)
{
    struct rlimit files;
    bool scarce = getrlimit(RLIMIT_NOFILE, &files) == 0 && files.rlim_cur / files_each < wanted;
    return scarce ? files.rlim_cur / files_each : wanted;
}

seats_t *seats_new(size_t wanted, size_t files_each)
{
    seats_t *self = xcalloc(1, sizeof *self);
    *self = (seats_t){.limit = seats_limit(wanted, files_each), .held = json_object()};
    return self;
}

void seats_destroy(seats_t **seats)
{
    if (*seats)
        json_decref((*seats)->held);
    free_at(seats);
}

size_t seats_total(const seats_t *self)
{
    return self->limit;
}

size_t seats_taken(const seats_t *self)
{
    return self->taken;
}

bool seats_check(const seats_t *self, const peer_t *peer, err_t *err)
{
    const peer_t client = client_of(peer);
    size_t held = (size_t)json_get_int(self->held, client.text);
    if (self->taken >= self->limit)
        return err_set(err, "the server is at its limit of %zu connections", self->limit);
    return held < self->limit - self->taken ||
           err_set(err, "%s is at its limit of %zu connections, as the rest are kept for others",
                   peer->text, held);
}

static void count(seats_t *self, const peer_t *peer, int change)
{
    const peer_t client = client_of(peer);
    json_put_int(self->held, client.text, json_get_int(self->held, client.text) + change);
}

void seats_take(seats_t *self, const peer_t *peer)
{
    count(self, peer, 1);
    self->taken++;
}

void seats_release(seats_t *self, const peer_t *peer)
{
    count(self, peer, -1);
    self->taken--;
}
