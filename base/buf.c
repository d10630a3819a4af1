#include "base/buf.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    SHORT_TEXT = 256 // bytes; most buffers never hold more, and are then allocated only once
};

const char *buf_data(const buf_t *buf)
{
    return buf->memory ? buf->memory + buf->start : "";
}

size_t buf_len(const buf_t *buf)
{
    return buf->end - buf->start;
}

char *buf_reserve(buf_t *buf, size_t length)
{
    size_t used = buf_len(buf);
    // Sliding only when it frees as much as it moves keeps the cost per byte constant.
    if (buf->memory && buf->capacity - buf->end <= length && buf->start >= used) {
        memmove(buf->memory, buf->memory + buf->start, used + 1);
        buf->start = 0;
        buf->end = used;
    }
    if (!buf->memory || buf->capacity - buf->end <= length) {
        size_t needed = buf->end + length + 1;
        assert(needed > length);
        size_t usual = buf->capacity ? 2 * buf->capacity : SHORT_TEXT;
        buf->capacity = needed > usual ? needed : usual;
        buf->memory = xrealloc(buf->memory, buf->capacity, 1);
        buf->memory[buf->end] = '\0';
    }
    return buf->memory + buf->end;
}

void buf_commit(buf_t *buf, size_t length)
{
    assert(length < buf->capacity - buf->end);
    buf->end += length;
    buf->memory[buf->end] = '\0';
}

void buf_append(buf_t *buf, const void *bytes, size_t length)
{
    if (length == 0)
        return;
    memcpy(buf_reserve(buf, length), bytes, length);
    buf_commit(buf, length);
}

void buf_puts(buf_t *buf, const char *text)
{
    buf_append(buf, text, strlen(text));
}

void buf_printf(buf_t *buf, const char *format, ...)
{
    char start[SHORT_TEXT];
    va_list arguments;
    va_start(arguments, format);
    bool fits = (size_t)vsnprintf(start, sizeof start, format, arguments) < sizeof start;
    va_end(arguments);
    va_start(arguments, format);
    autofree char *whole = fits ? NULL : xvasprintf(format, arguments);
    va_end(arguments);
    buf_puts(buf, fits ? start : whole);
}

void buf_consume(buf_t *buf, size_t length)
{
    assert(length <= buf_len(buf));
    buf->start += length;
}

char *buf_take_line(buf_t *buf)
{
    const char *newline = memchr(buf_data(buf), '\n', buf_len(buf));
    if (!newline)
        return NULL;
    size_t length = (size_t)(newline - buf_data(buf));
    char *line = xstrndup(buf_data(buf), length);
    buf_consume(buf, length + 1);
    return line;
}

char *buf_take(buf_t *buf)
{
    if (!buf->memory)
        return xcalloc(1, 1);
    char *text = memmove(buf->memory, buf_data(buf), buf_len(buf) + 1);
    *buf = (buf_t){0};
    return text;
}

void buf_free(buf_t *buf)
{
    free(buf->memory);
    *buf = (buf_t){0};
}

ssize_t buf_read(buf_t *buf, int fd, size_t limit)
{
    ssize_t count = read(fd, buf_reserve(buf, limit), limit);
    if (count > 0)
        buf_commit(buf, (size_t)count);
    return count;
}

ssize_t buf_write(buf_t *buf, int fd)
{
    ssize_t count = write(fd, buf_data(buf), buf_len(buf));
    if (count > 0)
        buf_consume(buf, (size_t)count);
    return count;
}

bool io_would_block(ssize_t result)
{
    return result < 0 && (errno == EAGAIN || errno == EINTR);
}
