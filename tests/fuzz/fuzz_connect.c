// Streams to and from a guest: the CONNECT line, the agent's answers and lines, chunks, and 9P.
#include <arpa/inet.h>
#include <sys/socket.h>
#include <unistd.h>

#include "actors/edge/dial.h"
#include "actors/vmm/helpers/share/ninep.h"
#include "actors/vmm/helpers/share/owner.h"
#include "actors/vmm/helpers/vsock/connection.h"
#include "base/chunks.h"
#include "base/sock.h"
#include "base/text.h"
#include "proto/agentproto.h"
#include "proto/proxy.h"
#include "tests/fuzz/fuzz.h"

static void send_in_pieces(struct ev_loop *loop, int fd, input_t input)
{
    // The socket holds only so many pieces that nobody reads.
    for (int pieces = 0; input.length > 0; pieces++) {
        input_t piece = pieces < 100 ? input_piece(&input) : input_take(&input, input.length);
        send(fd, piece.bytes, piece.length, 0);
        fuzz_run_loop(loop);
    }
}

static void check_lines(input_t input)
{
    autofree char *line = input_text(input);
    autobuf buf_t out = {0};
    proxy_accept_t accepted, accepted_again;
    if (proxy_accept_parse(line, &accepted)) {
        proxy_accept_append(&out, &accepted);
        CHECK(buf_len(&out) <= PROXY_LINE_MAX);
        autofree char *again = buf_take_line(&out);
        CHECK(buf_len(&out) == 0 && proxy_accept_parse(again, &accepted_again));
        CHECK(accepted.id == accepted_again.id && accepted.port == accepted_again.port);
        CHECK(str_equal(accepted.address, accepted_again.address));
    }
    port_set_t ports;
    if (proxy_ports_parse(line, &ports)) {
        CHECK(!port_set_has(&ports, 0));
        for (char *at = line + strlen(PROXY_PORTS); *at;)
            CHECK(port_set_has(&ports, (int)strtol(at, &at, 10)));
    }
    int port;
    CHECK(!port_parse(line, &port) ||
          (port > 0 && port <= PORT_MAX && port == strtol(line, 0, 10)));
}

static void on_change(void *owner UNUSED, uint32_t host_port UNUSED)
{
}

static void check_connect_line(input_t input)
{
    const connection_setup_t setup = {ev_loop_new(EVBACKEND_POLL), 30, 2, on_change, NULL};
    autoclose int client = -1;
    int served;
    fuzz_socket_pair(&client, &served);
    connection_t *connection = connection_new(&setup, served, 1);
    send_in_pieces(setup.loop, client, input);

    input_t head = input_take(&(input_t){input.bytes, input.length}, CONNECT_LINE_MAX);
    const char *end = memchr(head.bytes, '\n', head.length);
    autofree char *line = xstrndup(head.bytes, end ? (size_t)(end - head.bytes) : 0);
    int64_t port;
    bool valid = end && head.bytes + strlen(line) == end && str_starts(line, "CONNECT ") &&
                 text_to_int(text_trim(line + strlen("CONNECT ")), 0, UINT32_MAX, &port);
    CHECK(connection_is_dialling(connection) == valid);
    CHECK(connection_is_over(connection) == (!valid && (end || head.length == CONNECT_LINE_MAX)));
    if (valid) {
        autobuf buf_t rest = {0};
        fuzz_receive(served, &rest);
        CHECK(end + 1 + buf_len(&rest) == input.bytes + input.length);
    }
    connection_destroy(&connection);
    ev_loop_destroy(setup.loop);
}

typedef struct {
    int calls, fd;
} outcome_t;

static void on_dialled(void *context, int fd, const char *answer, const err_t *err)
{
    outcome_t *outcome = context;
    *outcome = (outcome_t){outcome->calls + 1, fd};
    CHECK((fd < 0) == (err != NULL));
    const char *text = err ? err->text : answer;
    CHECK(utf8_valid(text, strlen(text)) && !strpbrk(text, "\033\r\n"));
}

// The input is all that the vsock device and then the agent say.
static void check_answers(input_t input)
{
    static endpoint_t endpoint;
    static int listener;
    if (!endpoint.socket) {
        endpoint.socket = xstrdup(fuzz_path("guest.sock"));
        listener = sock_listen_unix(endpoint.socket, &(err_t){0});
    }
    struct ev_loop *loop = ev_loop_new(EVBACKEND_POLL);
    outcome_t outcome = {0};
    dial_start(loop, &endpoint, AGENT_PORT_PROXY, &(buf_t){0}, on_dialled, &outcome);
    fuzz_run_loop(loop);
    autoclose int guest = sock_accept(listener);
    CHECK(guest >= 0);
    send_in_pieces(loop, guest, input);
    shutdown(guest, SHUT_WR);
    fuzz_run_loop(loop);
    CHECK(outcome.calls == 1);
    if (outcome.fd >= 0) {
        autobuf buf_t expected = {0}, stream = {0};
        buf_append(&expected, input.bytes, input.length);
        for (int i = 0; i < 2; i++) {
            autofree char *line = buf_take_line(&expected);
            CHECK(line && str_starts(line, "OK"));
        }
        CHECK(fuzz_receive(outcome.fd, &stream) && same_bytes(&stream, &expected));
        close(outcome.fd);
    }
    ev_loop_destroy(loop);
}

// The content of the whole chunks, up to the end or the first that breaks the rules.
static void join_chunks(input_t input, buf_t *stream)
{
    while (input.length >= sizeof(uint32_t)) {
        uint32_t length = ntohl((uint32_t)input_number(&input, sizeof length));
        if (length == UINT32_MAX)
            continue;
        if (length == 0 || length > CHUNK_BYTES_MAX || length > input.length)
            return;
        buf_append(stream, input_take(&input, length).bytes, length);
    }
}

static void check_chunks(input_t input)
{
    struct ev_loop *loop = ev_loop_new(EVBACKEND_POLL);
    chunks_t *chunks = chunks_new(loop, input_number(&input, 1) % 2 ? CHUNKS_GUEST : CHUNKS_HOST);
    autoclose int peer = -1;
    int wire;
    fuzz_socket_pair(&peer, &wire);
    autoclose int bare = chunks_open(chunks, &wire, "", &(err_t){0});
    send_in_pieces(loop, peer, input);
    shutdown(peer, SHUT_WR);
    fuzz_run_loop(loop);
    autobuf buf_t expected = {0}, stream = {0};
    join_chunks(input, &expected);
    CHECK(fuzz_receive(bare, &stream) && same_bytes(&stream, &expected));
    chunks_destroy(&chunks);
    ev_loop_destroy(loop);
}

// Removes a message, and returns what follows its size.
static input_t take_9p(input_t *stream)
{
    uint64_t size = input_number(stream, 4);
    CHECK(size >= 7 && size - 4 <= stream->length);
    return input_take(stream, size - 4);
}

// The file server gets each message as it was sent, but no attach other than the owner's to "/".
static void check_9p_messages(input_t sent, input_t passed)
{
    const char attach = 104, owners[] = {-1, -1, -1, -1, 0, 0, 1, 0, '/'};
    while (passed.length > 0) {
        input_t before = take_9p(&sent), after = take_9p(&passed);
        size_t kept = before.bytes[0] == attach ? 7 : before.length;
        CHECK(kept <= before.length && kept <= after.length);
        CHECK(memcmp(before.bytes, input_take(&after, kept).bytes, kept) == 0);
        if (before.bytes[0] == attach) {
            CHECK(after.length == sizeof owners + 4);
            CHECK(memcmp(input_take(&after, sizeof owners).bytes, owners, sizeof owners) == 0);
            CHECK(input_number(&after, 4) == GUEST_USER_ID);
        }
        CHECK(after.length == 0);
    }
    CHECK(sent.length == 0);
}

static void check_9p(input_t input)
{
    autobuf buf_t whole = {0}, from_whole = {0}, split = {0}, from_split = {0};
    buf_append(&whole, input.bytes, input.length);
    bool accepted = ninep_adapt(&whole, &from_whole), going = true;
    check_9p_messages((input_t){input.bytes, input.length - buf_len(&whole)},
                      input_of(&from_whole));
    while (going && input.length > 0) {
        input_t piece = input_piece(&input);
        buf_append(&split, piece.bytes, piece.length);
        going = ninep_adapt(&split, &from_split);
    }
    CHECK(accepted == going && same_bytes(&from_whole, &from_split));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_lines,
     .seeds = SEEDS(BYTES("ACCEPT 7 127.0.0.1 40000"), BYTES("ACCEPT 0 local 0"),
                    BYTES("PORTS 22 3000 65535"), BYTES("8080"))},
    {.check = check_connect_line, .seeds = SEEDS(BYTES("CONNECT 1024\r\nCONNECT 22\n"))},
    {.check = check_answers,
     .seeds = SEEDS(BYTES("OK 1073741824\nOK CHUNKED\nstream"), BYTES("OK\nERR no \033[2Jway\n"))},
    {.check = check_chunks, .seeds = SEEDS(BYTES("\0\0\0\0\2hi\xff\xff\xff\xff\0\0\0\1!\0\0\0\0"))},
    // An attach as root to "/etc", and a clunk.
    {.check = check_9p,
     .seeds = SEEDS(BYTES("\x1b\0\0\0h\1\0\2\0\0\0\3\0\0\0\0\0\4\0/etc\0\0\0\0"
                          "\x0b\0\0\0x\1\0\2\0\0\0"))},
    {0},
};

const char *const fuzz_words[] = {"OK\n",  "ERR ",       "::1", "9223372036854775807",
                                  "65536", "4294967296", NULL};
