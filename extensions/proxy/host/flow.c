#include "extensions/proxy/host/flow.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define TOKEN_CHARACTERS                                                                           \
    "abcdefghijklmnopqrstuvwxyz-ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789!#$%&'*+.^_`|~"

enum {
    USUAL_HEAD_BYTES = 900 // reserved at once, so that a buffer does not grow field by field
};

static const char *const hop_by_hop[] = {"Connection",
                                         "Keep-Alive",
                                         "Proxy-Connection",
                                         "Proxy-Authenticate",
                                         "Proxy-Authorization",
                                         "TE",
                                         "Trailer",
                                         "Transfer-Encoding",
                                         "Upgrade",
                                         "Content-Length",
                                         NULL};

static const char *value_of(const char *name)
{
    return name + strlen(name) + 1;
}

// The name of the field after `name`, or of the first if that is NULL.
static const char *next_field(const flow_t *self, const char *name)
{
    const char *start = buf_data(&self->fields), *next = name ? value_of(value_of(name)) : start;
    return next < start + buf_len(&self->fields) ? next : NULL;
}

const char *flow_field(const flow_t *self, const char *name)
{
    for (const char *each = NULL; (each = next_field(self, each));)
        if (strcasecmp(each, name) == 0)
            return value_of(each);
    return NULL;
}

size_t flow_count(const flow_t *self, const char *name)
{
    size_t count = 0;
    for (const char *each = NULL; (each = next_field(self, each));)
        count += strcasecmp(each, name) == 0;
    return count;
}

static int fail(flow_t *self, const char *fault)
{
    self->fault = fault;
    return -1;
}

static int keep(flow_t *self, buf_t *part, const char *bytes, size_t length)
{
    self->too_large = buf_len(&self->line) + buf_len(&self->fields) + length > FLOW_HEAD_MAX ||
                      self->field_count > FLOW_FIELDS_MAX;
    if (self->too_large)
        return fail(self, "its head is larger than 64 KiB, or has more than 256 fields");
    for (size_t i = 0; i < length; i++)
        if (((unsigned char)bytes[i] < ' ' && bytes[i] != '\t') || bytes[i] == '\x7f')
            return fail(self, "its head has a control character");
    buf_append(part, bytes, length);
    return 0;
}

static int keep_field(flow_t *self, bool is_value, const char *bytes, size_t length)
{
    if (self->has_head)
        return 0; // a trailer
    if (self->in_value != is_value) {
        buf_append(&self->fields, "", 1);
        self->field_count += is_value;
    }
    self->in_value = is_value;
    return keep(self, &self->fields, bytes, length);
}

static int on_begin(http_parser *parser)
{
    buf_reserve(&((flow_t *)parser->data)->fields, USUAL_HEAD_BYTES);
    return 0;
}

static int on_line(http_parser *parser, const char *bytes, size_t length)
{
    flow_t *self = parser->data;
    return keep(self, &self->line, bytes, length);
}

static int on_name(http_parser *parser, const char *bytes, size_t length)
{
    return keep_field(parser->data, false, bytes, length);
}

static int on_value(http_parser *parser, const char *bytes, size_t length)
{
    return keep_field(parser->data, true, bytes, length);
}

// What the parser lets through, but another might read differently.
static const char *find_ambiguity(const flow_t *self)
{
    const http_parser *parser = &self->parser;
    if (parser->http_major != 1)
        return "it is not HTTP/1.0 or HTTP/1.1";
    if (buf_len(&self->fields) > 0 && !self->in_value)
        return "a field has no value";
    for (const char *each = NULL; (each = next_field(self, each));) {
        if (!*each || each[strspn(each, TOKEN_CHARACTERS)])
            return "a field's name has a character that is not allowed";
        // http-parser, on either side, half takes such a field for the real one.
        const size_t length = strlen("Transfer-Encoding");
        if (strncasecmp(each, "Transfer-Encoding", length) == 0 && each[length])
            return "a field's name begins like Transfer-Encoding";
    }
    bool chunked = parser->flags & F_CHUNKED;
    const char *coding = flow_field(self, "Transfer-Encoding");
    if (flow_count(self, "Transfer-Encoding") != chunked ||
        flow_count(self, "Content-Length") != self->sized ||
        (coding && (self->sized || parser->http_minor == 0 || strchr(coding, ','))))
        return "it must have one Content-Length, or else Transfer-Encoding: chunked";
    return NULL;
}

static int on_head(http_parser *parser)
{
    flow_t *self = parser->data;
    if (self->in_value)
        buf_append(&self->fields, "", 1);
    self->has_head = true;
    self->sized = parser->flags & F_CONTENTLENGTH;
    self->length = parser->content_length;
    if ((self->fault = find_ambiguity(self)))
        return -1;
    unsigned status = parser->status_code;
    bool response = parser->type == HTTP_RESPONSE;
    bool bodiless =
        response && (self->answers_head || status < HTTP_STATUS_OK ||
                     status == HTTP_STATUS_NO_CONTENT || status == HTTP_STATUS_NOT_MODIFIED);
    self->has_body =
        !bodiless && (self->sized ? self->length > 0 : response || parser->flags & F_CHUNKED);
    self->sized &= !response || (status >= HTTP_STATUS_OK && status != HTTP_STATUS_NO_CONTENT);
    buf_reserve(&self->out, USUAL_HEAD_BYTES + buf_len(&self->in));
    self->event = FLOW_HEAD;
    http_parser_pause(parser, 1);
    return bodiless;
}

static int on_body(http_parser *parser, const char *bytes, size_t length)
{
    flow_t *self = parser->data;
    if (self->chunks_out && length > 0) {
        char size[24];
        snprintf(size, sizeof size, "%zx\r\n", length);
        buf_puts(&self->out, size);
        buf_append(&self->out, bytes, length);
        buf_puts(&self->out, "\r\n");
    } else {
        buf_append(&self->out, bytes, length);
    }
    return 0;
}

static int on_end(http_parser *parser)
{
    flow_t *self = parser->data;
    if (self->chunks_out)
        buf_puts(&self->out, "0\r\n\r\n");
    self->ended = true;
    self->keep_alive = http_should_keep_alive(parser);
    self->event = FLOW_END;
    http_parser_pause(parser, 1);
    return 0;
}

static flow_event_t execute(flow_t *self)
{
    static const http_parser_settings settings = {
        .on_message_begin = on_begin,
        .on_url = on_line,
        .on_status = on_line,
        .on_header_field = on_name,
        .on_header_value = on_value,
        .on_headers_complete = on_head,
        .on_body = on_body,
        .on_message_complete = on_end,
    };
    self->event = FLOW_MORE;
    size_t used =
        http_parser_execute(&self->parser, &settings, buf_data(&self->in), buf_len(&self->in));
    enum http_errno outcome = HTTP_PARSER_ERRNO(&self->parser);
    if (outcome != HPE_OK && outcome != HPE_PAUSED) {
        self->too_large |= outcome == HPE_HEADER_OVERFLOW;
        self->fault = self->fault ? self->fault : http_errno_description(outcome);
        return FLOW_BAD;
    }
    http_parser_pause(&self->parser, 0);
    buf_consume(&self->in, used);
    return self->event;
}

flow_event_t flow_parse(flow_t *self)
{
    return self->ended || buf_len(&self->in) == 0 ? FLOW_MORE : execute(self);
}

flow_event_t flow_close(flow_t *self)
{
    return execute(self) == FLOW_END ? FLOW_END : FLOW_BAD;
}

void flow_begin(flow_t *self, enum http_parser_type type)
{
    buf_free(&self->line);
    buf_free(&self->fields);
    if (buf_len(&self->in) == 0)
        buf_free(&self->in);
    if (buf_len(&self->out) == 0)
        buf_free(&self->out);
    *self = (flow_t){.in = self->in, .out = self->out, .answers_head = self->answers_head};
    http_parser_init(&self->parser, type);
    self->parser.data = self;
}

void flow_free(flow_t *self)
{
    buf_free(&self->in);
    buf_free(&self->out);
    buf_free(&self->line);
    buf_free(&self->fields);
}

static bool is_among(const char *name, const char *const *names)
{
    while (*names && strcasecmp(name, *names) != 0)
        names++;
    return *names;
}

static bool list_has(const char *list, const char *word)
{
    for (size_t length; *(list += strspn(list, ", \t")); list += length) {
        length = strcspn(list, ", \t");
        if (strncasecmp(list, word, length) == 0 && !word[length])
            return true;
    }
    return false;
}

void flow_put_field(flow_t *self, const char *name, const char *value)
{
    buf_puts(&self->out, name);
    buf_puts(&self->out, ": ");
    buf_puts(&self->out, value);
    buf_puts(&self->out, "\r\n");
}

void flow_put_fields(flow_t *self, const char *const *omitted)
{
    autobuf buf_t nominated = {0};
    for (const char *each = NULL; (each = next_field(self, each));) {
        if (strcasecmp(each, "Connection") == 0) {
            buf_puts(&nominated, value_of(each));
            buf_puts(&nominated, ",");
        }
    }
    for (const char *each = NULL; (each = next_field(self, each));)
        if (!is_among(each, hop_by_hop) && !is_among(each, omitted) &&
            !list_has(buf_data(&nominated), each))
            flow_put_field(self, each, value_of(each));
}

void flow_put_framing(flow_t *self, bool chunks_allowed)
{
    self->chunks_out = self->has_body && !self->sized && chunks_allowed;
    if (self->sized) {
        char length[24];
        snprintf(length, sizeof length, "%" PRIu64, self->length);
        flow_put_field(self, "Content-Length", length);
    } else if (self->chunks_out) {
        flow_put_field(self, "Transfer-Encoding", "chunked");
    }
    buf_puts(&self->out, "\r\n");
}
