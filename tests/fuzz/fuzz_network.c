// What comes from the network: HTTP for the proxy, the agent and the API, and a guest's packets.
#include <arpa/inet.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/api/origin.h"
#include "actors/vmm/helpers/net/filter.h"
#include "agent/dhcp.h"
#include "base/http_server.h"
#include "base/sock.h"
#include "extensions/proxy/host/flow.h"
#include "extensions/proxy/host/hostname.h"
#include "tests/fuzz/fuzz.h"

// One message, passed on as the proxy does it. Without chunks, `out` ends with the bare body.
typedef struct {
    flow_t flow;
    bool chunks;
    size_t head_length;
    flow_event_t last;
} passage_t;

static void put_head(passage_t *self)
{
    flow_t *flow = &self->flow;
    if (flow->parser.type == HTTP_REQUEST)
        buf_printf(&flow->out, "%s / HTTP/1.1\r\n", http_method_str(flow->parser.method));
    else
        buf_printf(&flow->out, "HTTP/1.1 %03u x\r\n", flow->parser.status_code);
    CHECK(!strpbrk(buf_data(&flow->line), "\r\n"));
    flow_put_fields(flow, STRINGS("Forwarded"));
    flow_put_framing(flow, self->chunks);
    self->head_length = buf_len(&flow->out);
}

static void pass_on(passage_t *self, enum http_parser_type type, input_t input, bool in_pieces)
{
    flow_begin(&self->flow, type);
    while (input.length > 0 && self->last < FLOW_END) {
        input_t piece = in_pieces ? input_piece(&input) : input_take(&input, input.length);
        buf_append(&self->flow.in, piece.bytes, piece.length);
        while ((self->last = flow_parse(&self->flow)) == FLOW_HEAD)
            put_head(self);
    }
    if (self->last == FLOW_MORE)
        self->last = flow_close(&self->flow);
}

static void check_flow(input_t input)
{
    enum http_parser_type type = input_number(&input, 1) % 2 ? HTTP_RESPONSE : HTTP_REQUEST;
    passage_t direct = {0}, split = {.chunks = true}, far = {0};
    pass_on(&direct, type, input, false);
    pass_on(&split, type, input, true);
    CHECK(direct.last == split.last);
    // The far side reads one message in what was written, and finds the same in it.
    if (split.last == FLOW_END && split.flow.parser.method != HTTP_CONNECT) {
        pass_on(&far, type, input_of(&split.flow.out), false);
        CHECK(far.last == FLOW_END && buf_len(&far.flow.in) == 0);
        buf_consume(&direct.flow.out, direct.head_length);
        buf_consume(&far.flow.out, far.head_length);
        CHECK(same_bytes(&direct.flow.out, &far.flow.out));
        CHECK(same_bytes(&direct.flow.fields, &split.flow.fields));
    }
    flow_free(&direct.flow);
    flow_free(&split.flow);
    flow_free(&far.flow);
}

static void on_call(void *seen, http_call_t *call)
{
    const char *host = http_call_header(call, "Host");
    const buf_t *body = http_call_body(call);
    CHECK(buf_len(body) <= 64);
    buf_printf(seen, "%s %s %s\n", http_call_method(call), http_call_path(call), host ? host : "");
    buf_append(seen, buf_data(body), buf_len(body));
    http_call_answer(call, 200, "text/plain", "ok", 2);
}

static void on_refusal(void *seen, http_call_t *call, http_fault_t fault UNUSED)
{
    buf_puts(seen, "refused");
    http_call_answer(call, 400, NULL, NULL, 0);
}

static void serve(input_t input, bool in_pieces, buf_t *seen)
{
    static const http_service_t service = {1, 64, 64, on_call, on_refusal};
    static int listener;
    if (!listener)
        listener = sock_listen_unix(fuzz_path("http.sock"), &(err_t){0});
    struct ev_loop *loop = ev_loop_new(EVBACKEND_POLL);
    http_server_t *server = http_server_new(loop, dup(listener), &service, seen);
    autoclose int client = sock_connect_unix(fuzz_path("http.sock"), &(err_t){0});
    autobuf buf_t answers = {0};
    while (input.length > 0) {
        input_t piece = in_pieces ? input_piece(&input) : input_take(&input, input.length);
        send(client, piece.bytes, piece.length, 0);
        fuzz_run_loop(loop);
    }
    // Answers that nobody takes hold up the later requests.
    for (size_t before = 1; before != buf_len(&answers); fuzz_run_loop(loop)) {
        before = buf_len(&answers);
        fuzz_receive(client, &answers);
    }
    http_server_destroy(&server);
    ev_loop_destroy(loop);
}

static void check_server(input_t input)
{
    autobuf buf_t whole = {0}, split = {0};
    serve(input, false, &whole);
    serve(input, true, &split);
    CHECK(same_bytes(&whole, &split));
}

// The input is a Host header and an Origin, on a line each.
static void check_names(input_t input)
{
    autofree char *text = input_text(input);
    char *origin = text;
    const char *host = strsep(&origin, "\n");
    autostrv strv_t names = {0};
    strv_add(&names, "*.ours.example");
    if (origin_check(&names, &(provenance_t){.host = host, .origin = origin}, &(err_t){0}))
        CHECK(!origin || strcasestr(origin, host));
    autofree char *name = hostname_from_header(host);
    CHECK(!hostname_valid(name) || (!strpbrk(name, "/:@ ") && !strstr(name, "..")));
    CHECK(!hostname_of_shed(name, "web") || str_equal(name, "web.localhost") ||
          str_ends(name, ".web.localhost"));
}

static route_t find_route(void *context UNUSED, uint32_t address)
{
    return address % 3;
}

static bool has_valid_checksum(const uint8_t *bytes, size_t length)
{
    uint32_t sum = 0;
    for (size_t i = 0; i < length; i += 2)
        sum += read_be16(bytes + i);
    return sum % UINT16_MAX == 0;
}

// The filter only judges: nothing is sent anywhere. DNS is a port to it, and libslirp's to read.
static void check_frame(input_t input)
{
    const filter_t filter = filter_make(1500, find_route, NULL);
    const uint8_t *frame = (const uint8_t *)input.bytes, *ip = frame + ETHERNET_HEADER;
    packet_t packet;
    uint8_t reply[REFUSAL_MAX];
    verdict_t verdict = filter_frame(&filter, frame, input.length, &packet);
    if (verdict == VERDICT_PROHIBIT || verdict == VERDICT_UNREACHABLE) {
        size_t length = (verdict == VERDICT_PROHIBIT ? packet_prohibit : packet_unreachable)(
            &packet, filter.gateway, reply);
        CHECK(length <= REFUSAL_MAX && has_valid_checksum(reply + ETHERNET_HEADER, 20));
    }
    if (verdict != VERDICT_PASS || read_be16(frame + 12) == 0x0806)
        return;
    uint32_t destination = read_be32(ip + 16);
    CHECK(ip[0] == 0x45 && read_be32(ip + 12) == filter.guest);
    CHECK(ip[16] != 0 && ip[16] != 127 && ip[16] < 224 && !(ip[16] == 169 && ip[17] == 254));
    if (destination >> 8 == filter.gateway >> 8)
        CHECK(destination == filter.gateway && (ip[9] == IPPROTO_ICMP || read_be16(ip + 22) == 53));
    else if (ip[9] != IPPROTO_TCP || ip[33] & 2)
        CHECK(find_route(NULL, destination) == ROUTE_REMOTE);
}

static void check_dhcp(input_t input)
{
    const uint8_t *packet = (const uint8_t *)input.bytes;
    dhcp_lease_t lease;
    if (!dhcp_parse(packet, input.length, 0x07070707, &lease))
        return;
    const uint8_t *message = packet + (size_t)(packet[0] & 0xf) * 4 + 8;
    CHECK(lease.type && memcmp(&lease.address, message + 16, sizeof lease.address) == 0);
    CHECK(!dhcp_parse(packet, input.length, 0x07070708, &lease));
}

static void seed_dhcp(void)
{
    // clang-format off
    static const uint8_t ack[] = {
        0x45, [9] = IPPROTO_UDP, [23] = 68, [28] = 2, 1, 6, 0, 7, 7, 7, 7, [44] = 10, 0, 0, 5,
        [264] = 99, 130, 83, 99, 53, 1, DHCP_ACK, 0, 1, 4, 255, 255, 255, 0, 51, 4, 0, 0, 1, 0, 255,
    };
    // clang-format on
    fuzz_seed(ack, sizeof ack);
}

#define ETHERNET "\2\0\0\0\0\1\2\0\0\0\0\2\x08"
#define GUEST "\xc0\xa8\x7f\2"

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_flow,
     .seeds = SEEDS(BYTES("\0POST /a HTTP/1.1\r\nHost: h\r\nConnection: x\r\nX: 1\r\nY:\r\n"
                          "Transfer-Encoding: chunked\r\n\r\n2;e\r\nhi\r\n0\r\nT: 1\r\n\r\n"),
                    BYTES("\0PUT / HTTP/1.0\r\nContent-Length: 2\r\n\r\nhiGET"),
                    BYTES("\1HTTP/1.1 200 OK\r\nA: b\r\n\r\nuntil the end"),
                    BYTES("\1HTTP/1.1 304 No\r\nContent-Length: 9\r\n\r\n"))},
    {.check = check_server,
     .seeds =
         SEEDS(BYTES("POST /a?b HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
                     "hiHEAD / HTTP/1.0\r\nX:\r\nHost: h\r\n\r\n"),
               BYTES("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"))},
    {.check = check_names,
     .seeds = SEEDS(BYTES("80.Web.localhost.:1\nhttp://80.web.localhost.:1/"), BYTES("[::1%a]:1"),
                    BYTES("a.ours.example"))},
    {.check = check_frame,
     .seeds = SEEDS(BYTES(ETHERNET "\0\x45\0\0\x1c\0\0\0\0\x40\x11\0\0" GUEST
                                   "\xc0\xa8\x7f\1\0\1\0\x35\0\x08\0\0"),
                    BYTES(ETHERNET "\0\x45\0\0\x28\0\0\x40\0\x40\6\0\0" GUEST
                                   "\xc0\0\2\1\0\1\0\x50\0\0\0\0\0\0\0\0\x50\2\0\0\0\0\0\0"),
                    BYTES(ETHERNET "\6\0\1\x08\0\6\4\0\1\2\0\0\0\0\2" GUEST "\0\0\0\0\0\0" GUEST))},
    {.check = check_dhcp, .make_seeds = seed_dhcp},
    {0},
};

const char *const fuzz_words[] = {"\r\n",
                                  "\r\n ",
                                  "Content-Length: 1\r\n",
                                  "Transfer-Encoding: chunked\r\n",
                                  "Connection: upgrade\r\nUpgrade: x\r\n",
                                  "Connection: close\r\n",
                                  "CONNECT ",
                                  "101",
                                  "204",
                                  NULL};
