// Server-sent events.
#include "proto/sse.h"
#include "tests/fuzz/fuzz.h"

// Writes each event to `seen`, and returns false once the stream is refused.
static bool read_more(sse_parser_t *parser, input_t bytes, buf_t *seen)
{
    sse_feed(parser, bytes.bytes, bytes.length);
    sse_event_t event;
    sse_result_t result;
    while ((result = sse_next(parser, &event)) == SSE_EVENT) {
        CHECK(event.length <= parser->limit && event.data[event.length] == '\0');
        CHECK(!strpbrk(event.name, "\r\n") && !memchr(event.data, '\r', event.length));
        buf_printf(seen, "%s\r", event.name);
        buf_append(seen, event.data, event.length);
        buf_puts(seen, "\r");
    }
    CHECK(result == SSE_TOO_LARGE || buf_len(&parser->input) == 0);
    return result == SSE_NEED_MORE;
}

static void check_stream(input_t input)
{
    size_t limit = input_number(&input, 1);
    sse_parser_t whole = {.limit = limit}, split = {.limit = limit};
    autobuf buf_t seen_whole = {0}, seen_split = {0};
    bool accepted = read_more(&whole, input, &seen_whole), going = true;
    while (going && input.length > 0)
        going = read_more(&split, input_piece(&input), &seen_split);
    CHECK(accepted == going && same_bytes(&seen_whole, &seen_split));
    sse_parser_free(&whole);
    sse_parser_free(&split);
}

// No data can forge an event, and only its line ends change on the way.
static void check_data(input_t input)
{
    autofree char *data = input_text(input);
    autobuf buf_t wire = {0}, seen = {0}, expected = {0};
    sse_format(&wire, "ours", data);
    buf_puts(&wire, SSE_KEEPALIVE);
    sse_parser_t parser = {.limit = buf_len(&wire)};
    CHECK(read_more(&parser, input_of(&wire), &seen));
    sse_parser_free(&parser);
    buf_puts(&expected, "ours\r");
    for (const char *at = data; *at; at++)
        if (at[0] != '\r' || at[1] != '\n')
            buf_append(&expected, *at == '\r' ? "\n" : at, 1);
    buf_puts(&expected, "\r");
    CHECK(same_bytes(&seen, &expected));
}

const fuzz_parser_t fuzz_parsers[] = {
    {.check = check_stream,
     .seeds = SEEDS(BYTES("\x40\xef\xbb\xbf"
                          "event: a\r\ndata: 1\rdata\n\n: comment\nid: 2\n\ndata:{}\r\n\r\n"))},
    {.check = check_data, .seeds = SEEDS(BYTES(" one\r\n\nevent: forged\rdata: two\n"))},
    {0},
};

const char *const fuzz_words[] = {"data:", "event:", "\r\n", "\n\n", "\xef\xbb\xbf", NULL};
