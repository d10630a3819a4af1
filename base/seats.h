// Shares a limited number of connections among clients, so that none can take them all.
//
// A client gets another seat only while it holds fewer than are free: alone it can have half, the
// next one half of the rest, and so on. A client is an IPv4 address, or an IPv6 /64.
#pragma once

#include <sys/socket.h>

#include "base/err.h"

typedef struct seats seats_t;

// A numeric address. An IPv4 one that came through an IPv6 socket is written as IPv4.
typedef struct {
    char text[48];
} peer_t;

peer_t peer_from_address(const struct sockaddr *address);
peer_t peer_of_socket(int fd);

// There are fewer than `wanted` if that many, at `files_each`, exceed the limit on open files.
seats_t *seats_new(size_t wanted, size_t files_each);
// How many seats that would be.
size_t seats_limit(size_t wanted, size_t files_each);
void seats_destroy(seats_t **seats);
size_t seats_total(const seats_t *seats);
size_t seats_taken(const seats_t *seats);

// Whether `peer` may have another seat.
bool seats_check(const seats_t *seats, const peer_t *peer, err_t *err);
void seats_take(seats_t *seats, const peer_t *peer);
void seats_release(seats_t *seats, const peer_t *peer);
