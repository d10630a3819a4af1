// Reading a DHCP server's messages.
#include <arpa/inet.h>

#include "agent/dhcp.h"
#include "tests/unit/unit.h"

#define ID 0x07070707

enum {
    MESSAGE = 28, // after the IP and UDP headers
    OPTIONS = MESSAGE + 240,
};

// clang-format off
static const uint8_t ack[] = {
    0x45, [9] = IPPROTO_UDP, [21] = 67, [23] = 68,
    [MESSAGE] = 2, 1, 6, 0, 7, 7, 7, 7, [MESSAGE + 16] = 192, 168, 64, 5,
    [OPTIONS - 4] = 99, 130, 83, 99,
    53, 1, DHCP_ACK, 0, 1, 4, 255, 255, 255, 0, 3, 4, 192, 168, 64, 1, 15, 2, 'h', 'i',
    6, 8, 192, 168, 64, 3, 192, 168, 64, 4, 51, 4, 0, 1, 0x51, 0x80, 255, 53, 1, DHCP_OFFER,
};
// clang-format on

TEST(a_lease_is_read)
{
    dhcp_lease_t lease;
    assert_true(dhcp_parse(ack, sizeof ack, ID, &lease));
    assert_int_equal(lease.type, DHCP_ACK);
    assert_string_equal(inet_ntoa(lease.address), "192.168.64.5");
    assert_string_equal(inet_ntoa(lease.netmask), "255.255.255.0");
    assert_string_equal(inet_ntoa(lease.gateway), "192.168.64.1");
    assert_string_equal(inet_ntoa(lease.dns), "192.168.64.3");
    assert_int_equal(lease.seconds, 86400);
    assert_false(dhcp_parse(ack, sizeof ack, ID + 1, &lease));
}

// The copy is of the exact size, so the sanitizers see any read beyond it.
TEST(nothing_beyond_a_cut_or_damaged_packet_is_read)
{
    uint32_t seed = 1;
    for (int round = 0; round < 20000; round++) {
        size_t length = 1 + unit_random(&seed) % sizeof ack;
        autofree uint8_t *packet = memcpy(xcalloc(1, length), ack, length);
        packet[round % 2 ? 0 : length - 1 - seed % length % 32] = (uint8_t)unit_random(&seed);
        dhcp_lease_t lease;
        assert_true(!dhcp_parse(packet, length, ID, &lease) || length > OPTIONS + 2);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lease_is_read),
        cmocka_unit_test(nothing_beyond_a_cut_or_damaged_packet_is_read),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
