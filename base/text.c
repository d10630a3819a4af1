#include "base/text.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include "base/buf.h"

enum {
    WORD_MAX = 64 // longer words are not compared for spelling
};

size_t utf8_width(const char *bytes, size_t length)
{
    const unsigned char *at = (const unsigned char *)bytes;
    if (length == 0)
        return 0;
    if (at[0] < 0x80)
        return 1;
    size_t width = at[0] >= 0xF0 ? 4 : at[0] >= 0xE0 ? 3 : 2;
    if (at[0] < 0xC2 || at[0] > 0xF4 || length < width)
        return 0;
    uint32_t point = at[0] & (0xFFU >> (width + 1));
    for (size_t i = 1; i < width; i++) {
        if ((at[i] & 0xC0) != 0x80)
            return 0;
        point = point << 6 | (at[i] & 0x3FU);
    }
    bool overlong = (width == 3 && point < 0x800) || (width == 4 && point < 0x10000);
    bool surrogate = point >= 0xD800 && point <= 0xDFFF;
    return overlong || surrogate || point > 0x10FFFF ? 0 : width;
}

bool utf8_valid(const char *bytes, size_t length)
{
    for (size_t at = 0, width; at < length; at += width) {
        width = utf8_width(bytes + at, length - at);
        if (width == 0)
            return false;
    }
    return true;
}

// The length of the "ESC [ ... letter" sequence at `bytes`, or 0.
static size_t escape_width(const char *bytes, size_t length)
{
    if (length < 3 || bytes[0] != '\033' || bytes[1] != '[')
        return 0;
    size_t at = 2;
    while (at < length && bytes[at] >= 0x20 && bytes[at] <= 0x3F)
        at++;
    return at < length && bytes[at] >= 0x40 && bytes[at] <= 0x7E ? at + 1 : 0;
}

char *text_clean(const char *bytes, size_t length, text_shape_t shape)
{
    buf_t clean = {0};
    for (size_t at = 0, width; at < length; at += width ? width : 1) {
        unsigned char first = (unsigned char)bytes[at];
        width = escape_width(bytes + at, length - at);
        if (width || first == '\r')
            continue;
        width = utf8_width(bytes + at, length - at);
        bool c1_control = width == 2 && first == 0xC2 && (unsigned char)bytes[at + 1] < 0xA0;
        if (first == '\n' || first == '\t')
            buf_append(&clean, shape == TEXT_LINES ? bytes + at : " ", 1);
        else if (width == 0 || first < 0x20 || first == 0x7F || c1_control)
            buf_puts(&clean, "\xEF\xBF\xBD");
        else
            buf_append(&clean, bytes + at, width);
    }
    return buf_take(&clean);
}

size_t text_fit(const char *text, size_t limit)
{
    size_t length = strnlen(text, limit);
    while (length > 0 && (text[length] & 0xC0) == 0x80)
        length--;
    return length;
}

char *text_trim(char *text)
{
    static const char space[] = " \t\r\n\v\f";
    text += strspn(text, space);
    size_t length = strlen(text);
    while (length > 0 && strchr(space, text[length - 1]))
        text[--length] = '\0';
    return text;
}

char *text_shell_quote(const char *text)
{
    buf_t quoted = {0};
    buf_puts(&quoted, "'");
    for (; *text; text++) {
        if (*text == '\'')
            buf_puts(&quoted, "'\\''");
        else
            buf_append(&quoted, text, 1);
    }
    buf_puts(&quoted, "'");
    return buf_take(&quoted);
}

// Levenshtein's distance, ignoring case.
static size_t edit_distance(const char *left, const char *right)
{
    size_t row[WORD_MAX + 1], width = strlen(right);
    for (size_t j = 0; j <= width; j++)
        row[j] = j;
    for (size_t i = 0; left[i]; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= width; j++) {
            bool same = tolower((unsigned char)left[i]) == tolower((unsigned char)right[j - 1]);
            size_t gap = (row[j] < row[j - 1] ? row[j] : row[j - 1]) + 1;
            size_t swap = diagonal + !same;
            diagonal = row[j];
            row[j] = swap < gap ? swap : gap;
        }
    }
    return row[width];
}

const char *text_nearest(const char *word, const char *const *candidates)
{
    if (strlen(word) > WORD_MAX)
        return NULL;
    const char *nearest = NULL;
    size_t best = strlen(word) / 3 + 2;
    for (; *candidates; candidates++) {
        size_t distance = edit_distance(*candidates, word);
        if (distance < best) {
            best = distance;
            nearest = *candidates;
        }
    }
    return nearest;
}

bool text_to_int(const char *text, int64_t min, int64_t max, int64_t *value)
{
    if (!isdigit((unsigned char)text[*text == '-']))
        return false;
    char *end;
    errno = 0;
    long long number = strtoll(text, &end, 10);
    if (errno || *end || number < min || number > max)
        return false;
    *value = number;
    return true;
}
