#include "tests/unit/unit.h"

#include "base/strv.h"
#include "extensions/proxy/host/flow.h"

#define POST "POST / HTTP/1.1\r\nHost: h\r\n"

// What one message comes out as, after its first line, or NULL if it is refused or unfinished.
static char *pass(enum http_parser_type type, const char *text, size_t length, size_t piece)
{
    flow_t flow = {0};
    flow_begin(&flow, type);
    flow_event_t event = FLOW_MORE;
    for (size_t at = 0; at < length && event == FLOW_MORE; at += piece) {
        buf_append(&flow.in, text + at, piece < length - at ? piece : length - at);
        while ((event = flow_parse(&flow)) == FLOW_HEAD) {
            flow_put_fields(&flow, STRINGS("Host"));
            flow_put_framing(&flow, true);
        }
    }
    if (event == FLOW_MORE)
        event = flow_close(&flow);
    char *out = event == FLOW_END ? buf_take(&flow.out) : NULL;
    flow_free(&flow);
    return out;
}

static void expect(enum http_parser_type type, const char *text, const char *expected)
{
    autofree char *out = pass(type, text, strlen(text), SIZE_MAX / 2);
    if (!str_equal(out, expected))
        fail_msg("%s came out as %s", text, out ? out : "a refusal");
}

TEST(hop_by_hop_fields_stay_behind)
{
    static const char text[] = POST
        "Connection: keep-alive, X-Hop\r\nconnection: content-length\r\nx-hop: 1\r\nX-Ho: 2\r\n"
        "Keep-Alive: 5\r\nTE: trailers\r\nProxy-Authorization: s\r\nUpgrade: x\r\nEmpty:\r\n"
        "A: 1\r\nA: 2\r\nContent-Length: 002\r\n\r\nhi";
    for (size_t piece = 1; piece < sizeof text; piece++) {
        autofree char *out = pass(HTTP_REQUEST, text, strlen(text), piece);
        assert_non_null(out);
        assert_string_equal(out,
                            "X-Ho: 2\r\nEmpty: \r\nA: 1\r\nA: 2\r\nContent-Length: 2\r\n\r\nhi");
    }
}

TEST(a_name_that_only_begins_like_the_coding_is_refused)
{
    expect(HTTP_REQUEST, POST "Connection: upgrade\r\nUpgrade: x\r\nTransfer-Encoding-X: 1\r\n\r\n",
           NULL);
    expect(HTTP_RESPONSE, "HTTP/1.1 200 OK\r\ntransfer-encodings: chunked\r\n\r\nhi", NULL);
}

TEST(bodies_are_framed_anew)
{
    expect(HTTP_REQUEST,
           POST "Transfer-Encoding: Chunked\r\n\r\n002;x=y\r\nhi\r\n0\r\nT: 1\r\n\r\n",
           "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    expect(HTTP_RESPONSE, "HTTP/1.0 200 OK\r\n\r\nhi",
           "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    expect(HTTP_RESPONSE, "HTTP/1.1 304 X\r\nContent-Length: 9\r\n\r\n",
           "Content-Length: 9\r\n\r\n");
    expect(HTTP_RESPONSE, "HTTP/1.1 204 X\r\nContent-Length: 9\r\n\r\n", "\r\n");
    expect(HTTP_RESPONSE, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort", NULL);
}

TEST(what_could_be_read_in_two_ways_is_refused)
{
    static const char *const fields[] = {
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 5",
        "Content-Length: 5\r\nContent-Length: 5",
        "Content-Length: 5, 5",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length:",
        "Content-Length : 5",
        "Content-Length: 99999999999999999999",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: identity",
        "Transfer-Encoding:\vchunked",
        "A: b\rContent-Length: 5",
        "A\r\nB: c",
        ": b",
    };
    for (size_t i = 0; i < ARRAY_LEN(fields); i++) {
        autofree char *request = xasprintf(POST "%s\r\n\r\n0\r\n\r\n", fields[i]);
        autofree char *response = xasprintf("HTTP/1.1 200 OK\r\n%s\r\n\r\n0\r\n\r\n", fields[i]);
        expect(HTTP_REQUEST, request, NULL);
        expect(HTTP_RESPONSE, response, NULL);
    }
    expect(HTTP_REQUEST, "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", NULL);
    expect(HTTP_REQUEST, "GET /\r\n\r\n", NULL);
}

TEST(whatever_is_passed_on_reads_the_same_again)
{
    static const char *const seeds[] = {
        POST "A: b\r\n c\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        POST "Connection: a\r\nB:\r\nContent-Length: 2\r\n\r\nhi"};
    static const char alphabet[] = "\r\n\t :;,012a\0\x80";
    uint32_t seed = 9;
    int passed = 0;
    for (int round = 0; round < 20000; round++) {
        autofree char *text = xstrdup(seeds[round % 2]);
        size_t length = strlen(text), kept = strlen(POST), piece = 1 + unit_random(&seed) % 90;
        for (int edits = 1 + round % 3; edits > 0; edits--)
            text[kept + unit_random(&seed) % (length - kept)] =
                alphabet[unit_random(&seed) % (sizeof alphabet - 1)];
        autofree char *once = pass(HTTP_REQUEST, text, length, piece);
        if (!once || strlen(text) < length)
            continue;
        autofree char *again = xasprintf(POST "%s", once);
        autofree char *twice = pass(HTTP_REQUEST, again, strlen(again), SIZE_MAX / 2);
        assert_non_null(twice);
        assert_int_equal(strlen(twice), strlen(once));
        passed++;
    }
    assert_true(passed > 1000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(hop_by_hop_fields_stay_behind),
        cmocka_unit_test(a_name_that_only_begins_like_the_coding_is_refused),
        cmocka_unit_test(bodies_are_framed_anew),
        cmocka_unit_test(what_could_be_read_in_two_ways_is_refused),
        cmocka_unit_test(whatever_is_passed_on_reads_the_same_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
