// How connections are shared among clients.
#include <arpa/inet.h>

#include "base/seats.h"
#include "tests/unit/unit.h"

static size_t take_all(seats_t *seats, const peer_t *peer, err_t *err)
{
    size_t count = 0;
    for (; seats_check(seats, peer, err); count++)
        seats_take(seats, peer);
    return count;
}

TEST(each_client_gets_half_of_what_is_left)
{
    seats_t *seats = seats_new(8, 1);
    err_t err;
    assert_int_equal(take_all(seats, &(peer_t){"2001:db8::1"}, &err), 4);
    assert_int_equal(take_all(seats, &(peer_t){"2001:db8::2"}, &err), 0);
    assert_contains(err.text, "kept for others");
    assert_int_equal(take_all(seats, &(peer_t){"2001:db8:0:1::1"}, &err), 2);
    assert_int_equal(take_all(seats, &(peer_t){"192.0.2.1"}, &err), 1);
    assert_int_equal(take_all(seats, &(peer_t){"192.0.2.2"}, &err), 1);
    assert_contains(err.text, "the server is at its limit of 8");
    seats_release(seats, &(peer_t){"192.0.2.1"});
    assert_int_equal(take_all(seats, &(peer_t){"192.0.2.1"}, &err), 1);
    seats_destroy(&seats);
}

// Otherwise every IPv4 client of a server bound to "*" would be in one /64.
TEST(a_mapped_address_is_ipv4)
{
    struct sockaddr_in6 address = {.sin6_family = AF_INET6};
    inet_pton(AF_INET6, "::ffff:192.0.2.1", &address.sin6_addr);
    const peer_t peer = peer_from_address((struct sockaddr *)&address);
    assert_string_equal(peer.text, "192.0.2.1");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_client_gets_half_of_what_is_left),
        cmocka_unit_test(a_mapped_address_is_ipv4),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
