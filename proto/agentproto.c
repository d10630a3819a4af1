#include "proto/agentproto.h"

#include <assert.h>
#include <limits.h>
#include <string.h>

#include "base/json.h"
#include "base/text.h"

// A frame of numbers is a few bytes long; a parsed document takes many times its size in memory.
#define NUMBERS_FRAME_MAX (4 * KIB)

static const char hex_digits[] = "0123456789abcdef";

frame_status_t frame_peek_header(const buf_t *in, frame_t *frame)
{
    if (buf_len(in) < FRAME_HEADER_SIZE)
        return FRAME_INCOMPLETE;
    const uint8_t *header = (const uint8_t *)buf_data(in);
    *frame = (frame_t){.type = header[0], .payload = buf_data(in) + FRAME_HEADER_SIZE};
    for (int i = 1; i < FRAME_HEADER_SIZE; i++)
        frame->length = frame->length << 8 | header[i];
    return frame->length > FRAME_PAYLOAD_MAX ? FRAME_TOO_LARGE : FRAME_READY;
}

frame_status_t frame_peek(const buf_t *in, frame_t *frame)
{
    frame_status_t status = frame_peek_header(in, frame);
    if (status == FRAME_READY && buf_len(in) - FRAME_HEADER_SIZE < frame->length)
        return FRAME_INCOMPLETE;
    return status;
}

void frame_consume(buf_t *in, const frame_t *frame)
{
    buf_consume(in, FRAME_HEADER_SIZE + frame->length);
}

frame_status_t frame_next(frame_stream_t *stream, buf_t *in, frame_t *frame)
{
    if (stream->left == 0) {
        frame_status_t status = frame_peek(in, frame);
        if (status == FRAME_READY)
            frame_consume(in, frame);
        if (status != FRAME_INCOMPLETE || buf_len(in) < FRAME_HEADER_SIZE ||
            (frame->type != FRAME_DATA && frame->type != FRAME_STDERR))
            return status;
        *stream = (frame_stream_t){.type = frame->type, .left = frame->length};
        buf_consume(in, FRAME_HEADER_SIZE);
    }
    size_t length = buf_len(in) < stream->left ? buf_len(in) : stream->left;
    if (length == 0)
        return FRAME_INCOMPLETE;
    *frame = (frame_t){.type = stream->type, .length = length, .payload = buf_data(in)};
    stream->left -= length;
    buf_consume(in, length);
    return FRAME_READY;
}

void frame_write_header(char *header, frame_type_t type, size_t length)
{
    assert(length <= FRAME_PAYLOAD_MAX);
    header[0] = (char)type;
    for (int i = FRAME_HEADER_SIZE - 1; i > 0; i--, length >>= 8)
        header[i] = (char)(length & 0xff);
}

void frame_append(buf_t *out, frame_type_t type, const void *payload, size_t length)
{
    frame_write_header(buf_reserve(out, FRAME_HEADER_SIZE + length), type, length);
    buf_commit(out, FRAME_HEADER_SIZE);
    buf_append(out, payload, length);
}

bool frame_append_text(buf_t *out, frame_type_t type, const char *text, err_t *err)
{
    size_t length = strlen(text);
    if (length > FRAME_PAYLOAD_MAX)
        return err_set(err, "a message of %zu bytes is larger than the limit of %d", length,
                       FRAME_PAYLOAD_MAX);
    frame_append(out, type, text, length);
    return true;
}

// JSON holds only UTF-8. A field with other bytes is sent twice: readable under its own name, for
// an agent that knows no better, and exact under NAME_hex.

static json_t *readable_string(const char *text)
{
    json_t *exact = json_string(text);
    autofree char *clean = exact ? NULL : text_clean(text, strlen(text), TEXT_LINES);
    return exact ? exact : json_string(clean);
}

static json_t *hex_string(const char *text)
{
    autobuf buf_t hex = {0};
    for (const uint8_t *at = (const uint8_t *)text; *at; at++)
        buf_append(&hex, (char[]){hex_digits[*at >> 4], hex_digits[*at & 0x0f]}, 2);
    return json_string(buf_data(&hex));
}

static json_t *string_array(const strv_t *list, json_t *(*convert)(const char *))
{
    json_t *array = json_array();
    for (size_t i = 0; i < list->count; i++)
        json_array_append_new(array, convert(list->items[i]));
    return array;
}

static void put_list(json_t *object, const char *key, const char *hex_key, const strv_t *list)
{
    json_object_set_new(object, key, string_array(list, readable_string));
    for (size_t i = 0; i < list->count; i++) {
        if (!utf8_valid(list->items[i], strlen(list->items[i]))) {
            json_object_set_new(object, hex_key, string_array(list, hex_string));
            return;
        }
    }
}

bool exec_request_append(buf_t *out, const exec_request_t *request, err_t *err)
{
    autojson json_t *object = json_object();
    if (request->cmd.count)
        put_list(object, "cmd", "cmd_hex", &request->cmd);
    else
        json_object_set_new(object, "cmd", json_null());
    if (request->env.count)
        put_list(object, "env", "env_hex", &request->env);
    json_object_set_new(object, "tty", json_boolean(request->tty));
    json_put_int(object, "rows", request->rows);
    json_put_int(object, "cols", request->cols);
    json_put_string(object, "working_dir", request->working_dir);
    if (request->working_dir && !utf8_valid(request->working_dir, strlen(request->working_dir)))
        json_object_set_new(object, "working_dir_hex", hex_string(request->working_dir));
    if (request->split_stderr)
        json_object_set_new(object, "stderr", json_true());
    if (request->root)
        json_object_set_new(object, "root", json_true());
    autofree char *text = json_line(object);
    return frame_append_text(out, FRAME_EXEC_REQUEST, text, err);
}

// A member, with null taken as missing.
static const json_t *member(const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);
    return json_is_null(value) ? NULL : value;
}

// The bytes that a string stands for, or NULL if it is no string or not the hex it should be.
static char *string_bytes(const json_t *value, bool hex)
{
    const char *text = json_string_value(value);
    if (!text || !hex)
        return xstrdup(text);
    size_t length = strlen(text);
    if (length % 2 || strspn(text, hex_digits) != length)
        return NULL;
    char *bytes = xcalloc(length / 2 + 1, 1);
    for (size_t i = 0; i < length; i++)
        bytes[i / 2] = (char)(16 * bytes[i / 2] + (strchr(hex_digits, text[i]) - hex_digits));
    if (strlen(bytes) != length / 2)
        free_at(&bytes);
    return bytes;
}

static bool get_list(const json_t *object, const char *key, const char *hex_key, strv_t *list,
                     err_t *err)
{
    bool hex = member(object, hex_key);
    const json_t *array = member(object, hex ? hex_key : key);
    for (size_t i = 0; i < json_array_size(array); i++) {
        autofree char *bytes = string_bytes(json_array_get(array, i), hex);
        if (bytes)
            strv_add(list, bytes);
    }
    return !array || (json_is_array(array) && list->count == json_array_size(array)) ||
           err_set(err, "'%s' must be a list of strings", hex ? hex_key : key);
}

static bool get_working_dir(const json_t *object, char **path, err_t *err)
{
    const json_t *hex = member(object, "working_dir_hex");
    const json_t *value = hex ? hex : member(object, "working_dir");
    *path = string_bytes(value, hex);
    return !value || *path || err_set(err, "'working_dir' must be a string");
}

static bool get_flag(const json_t *object, const char *key, bool *flag, err_t *err)
{
    const json_t *value = member(object, key);
    *flag = json_is_true(value);
    return !value || json_is_boolean(value) || err_set(err, "'%s' must be true or false", key);
}

static bool get_size(const json_t *object, const char *key, uint16_t *size, err_t *err)
{
    const json_t *value = member(object, key);
    *size = (uint16_t)json_integer_value(value);
    return !value || (json_is_integer(value) && *size == json_integer_value(value)) ||
           err_set(err, "'%s' must be a number from 0 to %d", key, UINT16_MAX);
}

bool exec_request_decode(const frame_t *frame, exec_request_t *request, err_t *err)
{
    *request = (exec_request_t){0};
    autojson json_t *object = json_parse_object(frame->payload, frame->length, err);
    if (object && get_list(object, "cmd", "cmd_hex", &request->cmd, err) &&
        get_list(object, "env", "env_hex", &request->env, err) &&
        get_working_dir(object, &request->working_dir, err) &&
        get_flag(object, "tty", &request->tty, err) &&
        get_flag(object, "stderr", &request->split_stderr, err) &&
        get_flag(object, "root", &request->root, err) &&
        get_size(object, "rows", &request->rows, err) &&
        get_size(object, "cols", &request->cols, err))
        return true;
    exec_request_free(request);
    return false;
}

void exec_request_free(exec_request_t *request)
{
    strv_free(&request->cmd);
    strv_free(&request->env);
    free(request->working_dir);
    *request = (exec_request_t){0};
}

// Takes ownership of `text`.
static void append_numbers(buf_t *out, frame_type_t type, char *text)
{
    frame_append(out, type, text, strlen(text));
    free(text);
}

static json_t *parse_numbers(const frame_t *frame)
{
    err_t ignored;
    return frame->length > NUMBERS_FRAME_MAX
               ? NULL
               : json_parse_object(frame->payload, frame->length, &ignored);
}

static bool decode_number(const frame_t *frame, const char *key, int min, int max, int *number)
{
    autojson json_t *object = parse_numbers(frame);
    const json_t *value = json_object_get(object, key);
    if (!json_is_integer(value) || json_integer_value(value) < min ||
        json_integer_value(value) > max)
        return false;
    *number = (int)json_integer_value(value);
    return true;
}

void resize_append(buf_t *out, uint16_t rows, uint16_t cols)
{
    append_numbers(out, FRAME_RESIZE, xasprintf("{\"rows\":%d,\"cols\":%d}", rows, cols));
}

bool resize_decode(const frame_t *frame, uint16_t *rows, uint16_t *cols)
{
    err_t ignored;
    autojson json_t *object = parse_numbers(frame);
    return object && get_size(object, "rows", rows, &ignored) &&
           get_size(object, "cols", cols, &ignored);
}

void signal_append(buf_t *out, int number)
{
    append_numbers(out, FRAME_SIGNAL, xasprintf("{\"signal\":%d}", number));
}

bool signal_decode(const frame_t *frame, int *number)
{
    return decode_number(frame, "signal", 1, 64, number);
}

void exit_code_append(buf_t *out, int code)
{
    append_numbers(out, FRAME_EXIT_CODE, xasprintf("{\"code\":%d}", code));
}

bool exit_code_decode(const frame_t *frame, int *code)
{
    return decode_number(frame, "code", INT_MIN, INT_MAX, code);
}
