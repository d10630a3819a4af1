// Server-sent events: the text that a writer sends, and a parser for whoever reads it.
#pragma once

#include "base/buf.h"
#include "base/err.h"

#define SSE_MEDIA_TYPE "text/event-stream"
// A comment, which readers skip. It keeps a quiet stream alive.
#define SSE_KEEPALIVE ": keepalive\n\n"

// Appends one event. Each line of `data` gets a field of its own, so no data can forge an event.
// `name` is ours and holds no line break; NULL leaves it out.
void sse_format(buf_t *out, const char *name, const char *data);

// Set `limit`, and zero the rest.
typedef struct {
    size_t limit; // on the bytes held for one event
    buf_t input, line, name, data;
    bool started, after_return, has_data, delivered;
} sse_parser_t;

// Valid until the parser is next used.
typedef struct {
    const char *name; // "message" if the event had none
    const char *data; // its lines joined by newlines, and followed by a NUL
    size_t length;
} sse_event_t;

typedef enum {
    SSE_EVENT,
    SSE_NEED_MORE,
    SSE_TOO_LARGE, // the stream cannot be read further
} sse_result_t;

// Takes bytes, split anywhere. Call sse_next() until it gives no event before feeding more.
void sse_feed(sse_parser_t *parser, const char *bytes, size_t length);
sse_result_t sse_next(sse_parser_t *parser, sse_event_t *event);
void sse_parser_free(sse_parser_t *parser);
