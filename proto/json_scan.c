#include "proto/json_scan.h"

#include <ctype.h>
#include <string.h>

#include "base/json.h"

typedef struct {
    const char *at, *end;
    char *out;
    int depth;
    char *closers; // the bracket that ends each open level
} scan_t;

// The next byte, or NUL at the end, which no rule accepts.
static unsigned char peek(const scan_t *scan)
{
    return scan->at < scan->end ? (unsigned char)*scan->at : 0;
}

// Copies the next byte if it is one of `set`.
static bool take(scan_t *scan, const char *set)
{
    while (*set && (unsigned char)*set != peek(scan))
        set++;
    if (!*set)
        return false;
    *scan->out++ = *scan->at++;
    return true;
}

static void skip_space(scan_t *scan)
{
    while (peek(scan) == ' ' || peek(scan) == '\n' || peek(scan) == '\r' || peek(scan) == '\t')
        scan->at++;
}

static bool take_token(scan_t *scan, char token)
{
    skip_space(scan);
    return take(scan, (char[]){token, '\0'});
}

static bool take_word(scan_t *scan, const char *word)
{
    for (; *word && peek(scan) == (unsigned char)*word; word++)
        *scan->out++ = *scan->at++;
    return !*word;
}

static bool take_digits(scan_t *scan)
{
    const char *start = scan->at;
    while (isdigit(peek(scan)))
        *scan->out++ = *scan->at++;
    return scan->at > start;
}

static bool take_number(scan_t *scan)
{
    take(scan, "-");
    if (!take(scan, "0") && !take_digits(scan))
        return false;
    if (take(scan, ".") && !take_digits(scan))
        return false;
    if (!take(scan, "eE"))
        return true;
    take(scan, "+-");
    return take_digits(scan);
}

static bool take_escape(scan_t *scan)
{
    if (!take(scan, "u"))
        return take(scan, "\"\\/bfnrt");
    for (int i = 0; i < 4; i++)
        if (!take(scan, "0123456789abcdefABCDEF"))
            return false;
    return true;
}

static bool take_string(scan_t *scan)
{
    if (!take_token(scan, '"'))
        return false;
    for (unsigned char byte; (byte = peek(scan)) >= ' ';) {
        *scan->out++ = *scan->at++;
        if (byte == '"')
            return true;
        if (byte == '\\' && !take_escape(scan))
            return false;
    }
    return false;
}

static bool take_scalar(scan_t *scan)
{
    switch (peek(scan)) {
    case '"':
        return take_string(scan);
    case 't':
        return take_word(scan, "true");
    case 'f':
        return take_word(scan, "false");
    case 'n':
        return take_word(scan, "null");
    default:
        return take_number(scan);
    }
}

// Each turn takes one element: its key if it has one, then a scalar or an opening bracket.
static bool take_value(scan_t *scan)
{
    for (;;) {
        bool in_object = scan->depth > 0 && scan->closers[scan->depth - 1] == '}';
        if (in_object && !(take_string(scan) && take_token(scan, ':')))
            return false;
        skip_space(scan);
        if (take(scan, "[{")) {
            if (++scan->depth > JSON_DEPTH_MAX)
                return false;
            char closer = scan->out[-1] == '[' ? ']' : '}';
            scan->closers[scan->depth - 1] = closer;
            if (!take_token(scan, closer))
                continue;
            scan->depth--;
        } else if (!take_scalar(scan)) {
            return false;
        }
        while (scan->depth > 0 && take_token(scan, scan->closers[scan->depth - 1]))
            scan->depth--;
        if (scan->depth == 0)
            return true;
        if (!take_token(scan, ','))
            return false;
    }
}

char *json_scan_compact(const char *bytes, size_t length, err_t *err)
{
    char *compact = xcalloc(length + 1, 1);
    char closers[JSON_DEPTH_MAX];
    scan_t scan = {.at = bytes, .end = bytes + length, .out = compact, .closers = closers};
    bool whole = take_value(&scan);
    if (whole)
        skip_space(&scan);
    if (whole && scan.at == scan.end)
        return compact;
    if (scan.depth > JSON_DEPTH_MAX)
        err_set(err, "the JSON is nested deeper than the limit of %d levels", JSON_DEPTH_MAX);
    else if (scan.at == scan.end)
        err_set(err, "invalid JSON: it ends too early");
    else
        err_set(err, "invalid JSON at byte %td", scan.at - bytes + 1);
    free(compact);
    return NULL;
}

// The punctuation that follows a key or a value, in text that has been checked and compacted.
static const char *element_end(const char *at)
{
    for (int depth = 0;; at++) {
        if (*at == '"') {
            while (*++at != '"')
                at += *at == '\\';
        } else if (depth == 0 && (*at == ':' || *at == ',' || *at == '}')) {
            return at;
        } else {
            depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
        }
    }
}

static bool key_is(const char *key, size_t length, bool escaped, const char *name)
{
    if (!*name)
        return length == 2;
    if (!escaped)
        return key[1] == *name && strncmp(key + 1, name, length - 2) == 0 && !name[length - 2];
    // An escape takes six bytes at most.
    if (length - 2 > 6 * strlen(name))
        return false;
    autojson json_t *text = json_loadb(key, length, JSON_DECODE_ANY, NULL);
    return str_equal(json_string_value(text), name);
}

bool json_scan_pick(const char *bytes, size_t length, const char *const *names, char **values,
                    err_t *err)
{
    for (size_t i = 0; names[i]; i++)
        values[i] = NULL;
    autofree char *compact = json_scan_compact(bytes, length, err);
    if (!compact)
        return false;
    if (compact[0] != '{')
        return err_set(err, "expected a JSON object");
    for (const char *key = compact + 1; *key == '"';) {
        const char *value = element_end(key) + 1, *end = element_end(value);
        size_t key_length = (size_t)(value - 1 - key);
        bool escaped = memchr(key, '\\', key_length);
        for (size_t i = 0; names[i]; i++) {
            if (key_is(key, key_length, escaped, names[i])) {
                free(values[i]);
                values[i] = xstrndup(value, (size_t)(end - value));
            }
        }
        key = end + 1;
    }
    return true;
}
