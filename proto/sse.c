// The parser follows the HTML standard: a line ends with CR, LF or both, a blank line ends an
// event, and an event that has no data, or that the stream cuts short, is dropped.
#include "proto/sse.h"

#include <string.h>

#define BYTE_ORDER_MARK "\xEF\xBB\xBF"

void sse_format(buf_t *out, const char *name, const char *data)
{
    if (name)
        buf_printf(out, "event: %s\n", name);
    for (bool more = true; more;) {
        size_t length = strcspn(data, "\r\n");
        buf_puts(out, "data: ");
        buf_append(out, data, length);
        buf_puts(out, "\n");
        more = data[length];
        data += length + (str_starts(data + length, "\r\n") ? 2 : 1);
    }
    buf_puts(out, "\n");
}

void sse_feed(sse_parser_t *parser, const char *bytes, size_t length)
{
    buf_append(&parser->input, bytes, length);
}

static void empty(buf_t *buf)
{
    buf_consume(buf, buf_len(buf));
}

// Moves input to `line`, and tells whether that reached the line's end.
static bool gather_line(sse_parser_t *parser)
{
    buf_t *input = &parser->input;
    if (parser->after_return && buf_len(input) > 0) {
        buf_consume(input, buf_data(input)[0] == '\n');
        parser->after_return = false;
    }
    const char *bytes = buf_data(input);
    size_t length = 0, available = buf_len(input);
    while (length < available && bytes[length] != '\n' && bytes[length] != '\r')
        length++;
    buf_append(&parser->line, bytes, length);
    bool whole = length < available;
    if (whole)
        parser->after_return = bytes[length] == '\r';
    buf_consume(input, length + whole);
    return whole;
}

static void take_field(sse_parser_t *parser)
{
    const char *line = buf_data(&parser->line), *end = line + buf_len(&parser->line);
    const char *colon = memchr(line, ':', (size_t)(end - line));
    size_t name_length = (size_t)((colon ? colon : end) - line);
    const char *value = colon ? colon + 1 + (colon[1] == ' ') : end;
    if (name_length == strlen("event") && str_starts(line, "event")) {
        empty(&parser->name);
        buf_append(&parser->name, value, (size_t)(end - value));
    } else if (name_length == strlen("data") && str_starts(line, "data")) {
        if (parser->has_data)
            buf_puts(&parser->data, "\n");
        buf_append(&parser->data, value, (size_t)(end - value));
        parser->has_data = true;
    }
    empty(&parser->line);
}

static void forget_event(sse_parser_t *parser)
{
    empty(&parser->name);
    empty(&parser->data);
    parser->has_data = parser->delivered = false;
}

sse_result_t sse_next(sse_parser_t *parser, sse_event_t *event)
{
    if (parser->delivered)
        forget_event(parser);
    for (;;) {
        bool whole = gather_line(parser);
        size_t held = buf_len(&parser->line) + buf_len(&parser->name) + buf_len(&parser->data);
        if (held > parser->limit)
            return SSE_TOO_LARGE;
        if (!whole)
            return SSE_NEED_MORE;
        if (!parser->started && str_starts(buf_data(&parser->line), BYTE_ORDER_MARK))
            buf_consume(&parser->line, strlen(BYTE_ORDER_MARK));
        parser->started = true;
        if (buf_len(&parser->line) > 0)
            take_field(parser);
        else if (parser->has_data)
            break;
        else
            forget_event(parser);
    }
    event->name = buf_len(&parser->name) ? buf_data(&parser->name) : "message";
    event->data = buf_data(&parser->data);
    event->length = buf_len(&parser->data);
    parser->delivered = true;
    return SSE_EVENT;
}

void sse_parser_free(sse_parser_t *parser)
{
    buf_free(&parser->input);
    buf_free(&parser->line);
    buf_free(&parser->name);
    buf_free(&parser->data);
}
