#include "base/textfile.h"

#include <errno.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"

enum {
    BYTE_ORDER_MARK = 0xFEFF,
    DOS_END_OF_FILE = 0x1A,
    HIGH_SURROGATE = 0xD800,
    LOW_SURROGATE = 0xDC00,
    AFTER_SURROGATES = 0xE000,
    LAST_CHARACTER = 0x10FFFF,
    MALFORMED = -1,
};

typedef struct {
    const unsigned char *at, *end;
    size_t unit; // 1, 2 or 4 bytes
    bool big_endian;
} reader_t;

static uint32_t peek_unit(const reader_t *reader)
{
    uint32_t value = 0;
    for (size_t i = 0; i < reader->unit; i++)
        value = value << 8 | reader->at[reader->big_endian ? i : reader->unit - 1 - i];
    return value;
}

// Without a mark, the zero bytes of a first character from ASCII tell the encoding, as in YAML.
static reader_t detect(const char *bytes, size_t length)
{
    reader_t reader = {.at = (const unsigned char *)bytes};
    reader.end = reader.at + length;
    for (reader.unit = 4; reader.unit > 1; reader.unit /= 2) {
        for (int order = 0; order < 2 && length >= reader.unit; order++) {
            reader.big_endian = order;
            uint32_t first = peek_unit(&reader);
            if (first == BYTE_ORDER_MARK || (first > 0 && first < 0x80))
                return reader;
        }
    }
    return reader;
}

static int64_t take_unit(reader_t *reader)
{
    if ((size_t)(reader->end - reader->at) < reader->unit)
        return MALFORMED;
    uint32_t value = peek_unit(reader);
    reader->at += reader->unit;
    return value;
}

static int64_t take_utf8(reader_t *reader)
{
    size_t width = utf8_width((const char *)reader->at, (size_t)(reader->end - reader->at));
    if (!width)
        return MALFORMED;
    int64_t character = *reader->at++ & (width == 1 ? 0x7F : 0x7F >> width);
    while (--width)
        character = character << 6 | (*reader->at++ & 0x3F);
    return character;
}

static int64_t take_character(reader_t *reader)
{
    if (reader->unit == 1)
        return take_utf8(reader);
    int64_t first = take_unit(reader);
    if (first < HIGH_SURROGATE || first >= AFTER_SURROGATES)
        return first > LAST_CHARACTER ? MALFORMED : first;
    int64_t second = reader->unit == 2 && first < LOW_SURROGATE ? take_unit(reader) : MALFORMED;
    if (second < LOW_SURROGATE || second >= AFTER_SURROGATES)
        return MALFORMED;
    return 0x10000 + ((first - HIGH_SURROGATE) << 10) + (second - LOW_SURROGATE);
}

static void put_utf8(buf_t *text, int64_t character)
{
    static const unsigned char lead[] = {0, 0, 0xC0, 0xE0, 0xF0};
    size_t width = 1 + (character >= 0x80) + (character >= 0x800) + (character >= 0x10000);
    unsigned char bytes[4];
    for (size_t i = width - 1; i > 0; i--, character >>= 6)
        bytes[i] = 0x80 | (character & 0x3F);
    bytes[0] = (unsigned char)(lead[width] | character);
    buf_append(text, bytes, width);
}

static const char *explain(const reader_t *reader, int64_t character)
{
    if (character == 0)
        return "has a NUL byte, so the file is not text or mixes encodings";
    if (reader->unit == 1)
        return "is not UTF-8; it may be in a legacy code page such as Windows-1252";
    return reader->unit == 2 ? "is cut off or is not valid UTF-16"
                             : "is cut off or is not valid UTF-32";
}

char *textfile_decode(const char *name, const char *bytes, size_t length, err_t *err)
{
    reader_t reader = detect(bytes, length);
    autobuf buf_t text = {0};
    int64_t previous = '\n';
    for (size_t line = 1; reader.at < reader.end;) {
        int64_t character = take_character(&reader);
        if (character <= 0) {
            errno = EILSEQ;
            err_set(err, "%s:%zu: this line %s. Save the file as UTF-8", name, line,
                    explain(&reader, character));
            return NULL;
        }
        // Files that were joined have a mark at the start of a later line too.
        if (character == BYTE_ORDER_MARK && (previous == '\n' || previous == '\r'))
            continue;
        if (character == DOS_END_OF_FILE && reader.at == reader.end)
            break;
        if (character != '\n' || previous != '\r') {
            put_utf8(&text, character == '\r' ? '\n' : character);
            line += character == '\r' || character == '\n';
        }
        previous = character;
    }
    return buf_take(&text);
}

char *textfile_read(const char *path, size_t limit, err_t *err)
{
    autobuf buf_t raw = {0};
    if (!file_read(path, limit, &raw, err))
        return NULL;
    return textfile_decode(path, buf_data(&raw), buf_len(&raw), err);
}
