// The filter and its refusals, on frames that never leave memory.
#include <arpa/inet.h>
#include <netinet/tcp.h>

#include "actors/vmm/helpers/net/addresses.h"
#include "actors/vmm/helpers/net/filter.h"
#include "tests/unit/unit.h"

#define REMOTE "192.0.2.2"
#define HOSTS_OWN "192.0.2.1"
#define UNROUTED "203.0.113.9"

enum {
    MTU = 1500,
    IP = ETHERNET_HEADER,
    TRANSPORT = IP + 20,
    LENGTH = TRANSPORT + 20,
};

static const uint8_t protocols[] = {IPPROTO_TCP, IPPROTO_UDP, IPPROTO_ICMP};

typedef struct {
    uint8_t bytes[2 * MTU];
    size_t length;
} frame_t;

static uint32_t address_of(const char *text)
{
    return ntohl(inet_addr(text));
}

static void put(frame_t *frame, size_t at, size_t width, uint32_t value)
{
    for (size_t i = 0; i < width; i++)
        frame->bytes[at + i] = (uint8_t)(value >> 8 * (width - 1 - i));
}

// A SYN, a datagram or a ping from the guest.
static frame_t make(uint8_t protocol, const char *destination, uint16_t port)
{
    frame_t frame = {.bytes = "GATEWYGUESTS\x08\x00\x45", .length = LENGTH};
    put(&frame, IP + 2, 2, LENGTH - IP);
    put(&frame, IP + 8, 1, 64);
    put(&frame, IP + 9, 1, protocol);
    put(&frame, IP + 12, 4, address_of(NET_GUEST_ADDRESS));
    put(&frame, IP + 16, 4, address_of(destination));
    put(&frame, TRANSPORT, 2, protocol == IPPROTO_ICMP ? 0x0800 : 40000);
    put(&frame, TRANSPORT + 2, 2, port);
    put(&frame, TRANSPORT + 4, 2, LENGTH - TRANSPORT);
    put(&frame, TRANSPORT + 12, 2, 0x5000 | TH_SYN);
    return frame;
}

static frame_t changed(frame_t frame, size_t at, size_t width, uint32_t value)
{
    put(&frame, at, width, value);
    return frame;
}

// Calls almost everything remote, so the filter must know the special ranges for itself.
static route_t fake_route(UNUSED void *context, uint32_t address)
{
    if (address == address_of(UNROUTED))
        return ROUTE_NONE;
    return address == address_of(HOSTS_OWN) ? ROUTE_HOST : ROUTE_REMOTE;
}

// Works on a copy of the exact size, so that ASan sees a read past the end.
static verdict_t judge(frame_t frame)
{
    autofree uint8_t *copy = xcalloc(frame.length, 1);
    memcpy(copy, frame.bytes, frame.length);
    filter_t filter = filter_make(MTU, fake_route, NULL);
    packet_t packet;
    verdict_t verdict = filter_frame(&filter, copy, frame.length, &packet);
    uint8_t reply[REFUSAL_MAX];
    if (verdict == VERDICT_PROHIBIT)
        assert_in_range(packet_prohibit(&packet, filter.gateway, reply), LENGTH, REFUSAL_MAX);
    return verdict;
}

static void expect_for_each_protocol(const char *const *addresses, size_t count, verdict_t verdict)
{
    for (size_t i = 0; i < count; i++)
        for (size_t p = 0; p < ARRAY_LEN(protocols); p++)
            if (judge(make(protocols[p], addresses[i], 53)) != verdict)
                fail_msg("wrong verdict for %s, protocol %d", addresses[i], protocols[p]);
}

#define EXPECT(verdict, ...)                                                                       \
    expect_for_each_protocol((const char *[]){__VA_ARGS__},                                        \
                             ARRAY_LEN(((const char *[]){__VA_ARGS__})), verdict)

TEST(destinations)
{
    EXPECT(VERDICT_PASS, REMOTE, "1.0.0.0", "10.0.2.2", "126.255.255.255", "128.0.0.0",
           "169.253.255.255", "169.255.0.0", "192.168.126.255", "192.168.128.0", "223.255.255.255");
    EXPECT(VERDICT_PROHIBIT, HOSTS_OWN, "0.0.0.0", "0.255.255.255", "127.0.0.1", "127.0.0.53",
           "127.255.255.255", "169.254.0.0", "169.254.7.7", "169.254.255.255", "192.168.127.0",
           "192.168.127.2", "192.168.127.3", "192.168.127.254");
    EXPECT(VERDICT_DROP, "224.0.0.1", "239.255.255.255", "240.0.0.1", "255.255.255.255",
           "192.168.127.255");
    EXPECT(VERDICT_UNREACHABLE, UNROUTED);
}

TEST(the_gateway_offers_only_dns_and_ping)
{
    EXPECT(VERDICT_PASS, NET_DNS_ADDRESS);
    for (uint32_t port = 0; port <= UINT16_MAX; port++) {
        verdict_t expected = port == 53 ? VERDICT_PASS : VERDICT_PROHIBIT;
        assert_int_equal(judge(make(IPPROTO_TCP, NET_GATEWAY_ADDRESS, port)), expected);
        assert_int_equal(judge(make(IPPROTO_UDP, NET_GATEWAY_ADDRESS, port)), expected);
    }
}

TEST(no_mix_of_flags_gets_a_syn_to_the_host)
{
    for (uint32_t flags = 0; flags <= UINT8_MAX; flags++) {
        bool syn = flags & TH_SYN;
        assert_int_equal(judge(changed(make(IPPROTO_TCP, HOSTS_OWN, 80), TRANSPORT + 13, 1, flags)),
                         syn ? VERDICT_PROHIBIT : VERDICT_PASS);
        assert_int_equal(
            judge(changed(make(IPPROTO_TCP, "127.0.0.1", 80), TRANSPORT + 13, 1, flags)),
            syn ? VERDICT_PROHIBIT : VERDICT_DROP);
    }
}

TEST(odd_packets_are_dropped)
{
    const struct {
        uint32_t at, width, value;
    } changes[] = {
        {12, 2, 0x86dd},           // IPv6
        {12, 2, 0x8100},           // VLAN
        {12, 2, 0x88f8},           // NC-SI, which libslirp would answer
        {IP, 1, 0x65},             // another version
        {IP, 1, 0x46},             // options
        {IP, 1, 0x44},             // a short header
        {IP + 2, 2, 19},           // shorter than its header
        {IP + 2, 2, 27},           // too short for any transport
        {IP + 2, 2, 41},           // longer than its frame
        {IP + 6, 2, 0x2000},       // a first fragment
        {IP + 6, 2, 0x0001},       // a last fragment
        {IP + 6, 2, 0x8000},       // the reserved flag, which libslirp takes for a fragment
        {IP + 9, 1, IPPROTO_IPIP}, // a tunnel
        {IP + 12, 4, 0},           // others' source addresses
        {IP + 12, 4, 0x7f000001},
        {IP + 15, 1, 1},
    };
    for (size_t p = 0; p < ARRAY_LEN(protocols); p++) {
        frame_t good = make(protocols[p], REMOTE, 80);
        assert_int_equal(judge(changed(good, IP + 6, 2, 0x4000)), VERDICT_PASS);
        for (size_t i = 0; i < ARRAY_LEN(changes); i++)
            if (judge(changed(good, changes[i].at, changes[i].width, changes[i].value)))
                fail_msg("change %zu got through for protocol %d", i, protocols[p]);
    }
    frame_t tcp = make(IPPROTO_TCP, REMOTE, 80), udp = make(IPPROTO_UDP, REMOTE, 80);
    assert_int_equal(judge(changed(tcp, TRANSPORT + 12, 1, 0x40)), VERDICT_DROP);
    assert_int_equal(judge(changed(tcp, TRANSPORT + 12, 1, 0x60)), VERDICT_DROP);
    assert_int_equal(judge(changed(udp, TRANSPORT + 4, 2, 7)), VERDICT_DROP);
    assert_int_equal(judge(changed(udp, TRANSPORT + 4, 2, 21)), VERDICT_DROP);
    assert_int_equal(judge(changed(make(IPPROTO_ICMP, REMOTE, 0), TRANSPORT, 1, 5)), VERDICT_DROP);
}

TEST(a_frame_may_be_padded_up_to_the_mtu_but_not_cut)
{
    frame_t frame = make(IPPROTO_TCP, REMOTE, 80);
    for (frame.length = 0; frame.length < sizeof frame.bytes; frame.length++) {
        bool fits = frame.length >= LENGTH && frame.length <= ETHERNET_HEADER + MTU;
        assert_int_equal(judge(frame), fits ? VERDICT_PASS : VERDICT_DROP);
    }
}

TEST(only_the_guests_own_arp_passes)
{
    frame_t arp = {.bytes = "GATEWYGUESTS\x08\x06\x00\x01\x08\x00\x06\x04\x00\x01", .length = 42};
    put(&arp, 28, 4, address_of(NET_GUEST_ADDRESS));
    assert_int_equal(judge(arp), VERDICT_PASS);
    assert_int_equal(judge(changed(arp, 21, 1, 2)), VERDICT_PASS);
    for (size_t at = 12; at < 22; at++)
        assert_int_equal(judge(changed(arp, at, 1, 9)), VERDICT_DROP);
    assert_int_equal(judge(changed(arp, 31, 1, 1)), VERDICT_DROP);
    arp.length--;
    assert_int_equal(judge(arp), VERDICT_DROP);
}

static uint32_t sum(const uint8_t *bytes, size_t length)
{
    uint32_t total = 0;
    for (size_t i = 0; i < length; i += 2)
        total += read_be16(bytes + i);
    return total;
}

static size_t prohibit(const frame_t *frame, uint8_t *reply)
{
    packet_t packet;
    assert_true(packet_parse(frame->bytes, frame->length, &packet));
    size_t length = packet_prohibit(&packet, address_of(NET_GATEWAY_ADDRESS), reply);
    assert_memory_equal(reply, "GUESTSGATEWY\x08\x00\x45", 15);
    assert_int_equal(read_be16(reply + IP + 2), length - IP);
    assert_int_equal(read_be32(reply + IP + 16), address_of(NET_GUEST_ADDRESS));
    assert_int_equal(sum(reply + IP, 20) % 0xffff, 0);
    return length;
}

TEST(tcp_is_refused_with_a_reset)
{
    frame_t syn = changed(make(IPPROTO_TCP, HOSTS_OWN, 80), TRANSPORT + 4, 4, UINT32_MAX);
    uint8_t reply[REFUSAL_MAX];
    assert_int_equal(prohibit(&syn, reply), LENGTH);
    assert_int_equal(read_be32(reply + IP + 12), address_of(HOSTS_OWN));
    assert_int_equal(read_be32(reply + TRANSPORT), 80 << 16 | 40000);
    assert_int_equal(read_be32(reply + TRANSPORT + 8), 0);
    assert_int_equal(reply[TRANSPORT + 13], TH_RST | TH_ACK);
    assert_int_equal((sum(reply + IP + 12, 8 + 20) + IPPROTO_TCP + 20) % 0xffff, 0);
}

TEST(udp_is_refused_with_icmp)
{
    frame_t datagram = make(IPPROTO_UDP, HOSTS_OWN, 80);
    uint8_t reply[REFUSAL_MAX];
    assert_int_equal(prohibit(&datagram, reply), REFUSAL_MAX);
    assert_memory_equal(reply + TRANSPORT, "\x03\x0d", 2);
    assert_memory_equal(reply + TRANSPORT + 8, datagram.bytes + IP, 28);
    assert_int_equal(sum(reply + TRANSPORT, 36) % 0xffff, 0);
}

TEST(damage_never_gets_a_frame_to_loopback)
{
    uint32_t seed = 1;
    int passed = 0;
    for (int round = 0; round < 100000; round++) {
        frame_t frame = make(protocols[round % 3], "127.0.0.1", 53);
        for (uint32_t hits = 1 + unit_random(&seed) % 4; hits > 0; hits--)
            frame.bytes[unit_random(&seed) % LENGTH] = (uint8_t)unit_random(&seed);
        if (round % 4 == 0)
            frame.length = unit_random(&seed) % (2 * LENGTH);
        if (judge(frame) != VERDICT_PASS)
            continue;
        passed++;
        assert_memory_equal(frame.bytes + 12, "\x08\x00\x45", 3);
        assert_in_range(frame.bytes[IP + 16], 1, 223);
        assert_int_not_equal(frame.bytes[IP + 16], 127);
    }
    assert_true(passed > 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(destinations),
        cmocka_unit_test(the_gateway_offers_only_dns_and_ping),
        cmocka_unit_test(no_mix_of_flags_gets_a_syn_to_the_host),
        cmocka_unit_test(odd_packets_are_dropped),
        cmocka_unit_test(a_frame_may_be_padded_up_to_the_mtu_but_not_cut),
        cmocka_unit_test(only_the_guests_own_arp_passes),
        cmocka_unit_test(tcp_is_refused_with_a_reset),
        cmocka_unit_test(udp_is_refused_with_icmp),
        cmocka_unit_test(damage_never_gets_a_frame_to_loopback),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
