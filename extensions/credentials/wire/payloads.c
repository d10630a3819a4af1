#include "extensions/credentials/wire/payloads.h"

#include <string.h>

static const char digits[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

span_t span_of(const buf_t *buf)
{
    return (span_t){buf_data(buf), buf_len(buf)};
}

span_t span_of_text(const char *text)
{
    return (span_t){text ? text : "", text ? strlen(text) : 0};
}

bool span_equal(span_t left, span_t right)
{
    return left.length == right.length && memcmp(left.data, right.data, left.length) == 0;
}

char *base64_encode(span_t bytes)
{
    char *text = xcalloc(bytes.length / 3 + 2, 4), *out = text;
    for (size_t at = 0; at < bytes.length; at += 3) {
        size_t count = bytes.length - at < 3 ? bytes.length - at : 3;
        uint32_t group = 0;
        for (size_t i = 0; i < count; i++)
            group |= (uint32_t)(uint8_t)bytes.data[at + i] << (16 - 8 * i);
        for (size_t i = 0; i < 4; i++)
            *out++ = (char)(i <= count ? digits[group >> (18 - 6 * i) & 63] : '=');
    }
    return text;
}

bool base64_decode(const char *text, buf_t *bytes)
{
    if (!text)
        return false;
    size_t length = strspn(text, digits), padding = strspn(text + length, "=");
    if (text[length + padding] || padding > 2 || (length + padding) % 4)
        return false;
    char *out = buf_reserve(bytes, length);
    size_t count = 0;
    for (uint32_t at = 0, group = 0, bits = 0; at < length; at++) {
        group = (group & 0xff) << 6 | (uint32_t)(strchr(digits, text[at]) - digits);
        if ((bits += 6) >= 8)
            out[count++] = (char)(group >> (bits -= 8));
    }
    buf_commit(bytes, count);
    return true;
}

void payload_put_bytes(json_t *payload, const char *key, span_t bytes)
{
    autofree char *text = base64_encode(bytes);
    json_object_set_new(payload, key, json_string(text));
}
