// A queue of bytes that grows at the back and is consumed from the front.
//
// A zeroed buf_t is empty. It has no limit of its own: whoever fills it from outside checks
// buf_len() first.
#pragma once

#include <sys/types.h>

#include "base/mem.h"

typedef struct {
    char *memory;
    size_t start, end, capacity;
} buf_t;

#define autobuf __attribute__((cleanup(buf_free)))

// The queued bytes, followed by a NUL. Valid until the buffer next grows.
const char *buf_data(const buf_t *buf);
size_t buf_len(const buf_t *buf);

void buf_append(buf_t *buf, const void *bytes, size_t length);
void buf_puts(buf_t *buf, const char *text);
void buf_printf(buf_t *buf, const char *format, ...) PRINTF_LIKE(2, 3);
// Makes room for `length` bytes and returns it; buf_commit() queues as many as were written.
char *buf_reserve(buf_t *buf, size_t length);
void buf_commit(buf_t *buf, size_t length);

void buf_consume(buf_t *buf, size_t length);
// Removes the first whole line and returns it without its newline, or NULL if there is none yet.
char *buf_take_line(buf_t *buf);
// Empties the buffer into a string that the caller frees.
char *buf_take(buf_t *buf);
// Releases the memory. The buffer is empty, and can be used again.
void buf_free(buf_t *buf);

// One read(2) of at most `limit` bytes onto the back, or one write(2) from the front.
ssize_t buf_read(buf_t *buf, int fd, size_t limit);
ssize_t buf_write(buf_t *buf, int fd);
// Whether such a call returned `result` only because it would have had to wait.
bool io_would_block(ssize_t result);
