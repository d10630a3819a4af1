// One direction of an HTTP/1.x connection: messages are parsed from `in`, and written anew to
// `out`.
//
// No framing is passed on as it came. A head is rebuilt from checked fields, and a body gets the
// length or the chunks that this side counted, so the two peers cannot disagree on where it ends.
#pragma once

#include <http_parser.h>

#include "base/buf.h"

enum {
    FLOW_HEAD_MAX = 64 * 1024,
    FLOW_FIELDS_MAX = 256,
};

typedef enum {
    FLOW_MORE, // `in` is used up
    FLOW_HEAD, // the caller writes the head to `out`; the body follows by itself
    FLOW_END,
    FLOW_BAD,
} flow_event_t;

typedef struct {
    buf_t in, out;
    bool answers_head; // set by the caller: this response is to a HEAD request

    // About the current message, until flow_begin().
    http_parser parser;
    buf_t line;   // a request's target, or a response's reason
    buf_t fields; // names and values in turn, each ended by a NUL
    size_t field_count;
    uint64_t length; // if `sized`
    bool in_value, has_head, sized, has_body, keep_alive, chunks_out, ended;
    bool too_large;
    const char *fault; // after FLOW_BAD
    flow_event_t event;
} flow_t;

// Gets ready for the next message. What is in `in` and `out` stays.
void flow_begin(flow_t *flow, enum http_parser_type type);
void flow_free(flow_t *flow);
// Parses up to the next event.
flow_event_t flow_parse(flow_t *flow);
// The sender has closed, which is FLOW_END for a body that lasts until then and otherwise FLOW_BAD.
flow_event_t flow_close(flow_t *flow);

// The first field of that name in any case, or NULL.
const char *flow_field(const flow_t *flow, const char *name);
size_t flow_count(const flow_t *flow, const char *name);
void flow_put_field(flow_t *flow, const char *name, const char *value);
// Writes the fields that are meant for the far end, but for the NULL-terminated `omitted`.
void flow_put_fields(flow_t *flow, const char *const *omitted);
// Says how the body will end, and ends the head. Without chunks, it may take a close to end it.
void flow_put_framing(flow_t *flow, bool chunks_allowed);
