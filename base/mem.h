// Allocation that ends the process rather than fail, and cleanup that is bound to a scope.
#pragma once

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>

#define ARRAY_LEN(array) (sizeof(array) / sizeof((array)[0]))
#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))
#define UNUSED __attribute__((unused))
#define KIB ((size_t)1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

// `autofree char *text = ...;` is freed, and `autoclose int fd = ...;` closed, at the scope's end.
#define autofree __attribute__((cleanup(free_at)))
#define autoclose __attribute__((cleanup(fd_close)))

#define RETURNS_MEMORY __attribute__((returns_nonnull, warn_unused_result))
RETURNS_MEMORY void *xcalloc(size_t count, size_t size);
RETURNS_MEMORY void *xrealloc(void *memory, size_t count, size_t size);
RETURNS_MEMORY char *xstrndup(const char *text, size_t length);
RETURNS_MEMORY char *xasprintf(const char *format, ...) PRINTF_LIKE(1, 2);
RETURNS_MEMORY char *xvasprintf(const char *format, va_list arguments) PRINTF_LIKE(1, 0);
// The copy of NULL is NULL.
char *xstrdup(const char *text);

// Replaces the string in `*slot` with a copy of `text`, which may be NULL.
void str_set(char **slot, const char *text);
// NULL equals only NULL.
bool str_equal(const char *left, const char *right);
bool str_starts(const char *text, const char *prefix);
bool str_ends(const char *text, const char *suffix);
// True for NULL too.
bool str_empty(const char *text);

// Frees the pointer that `slot` points to, and clears it.
void free_at(void *slot);
// Closes `*fd` unless it is negative, and sets it to -1. errno is kept.
void fd_close(int *fd);
// Moves a descriptor out of `*fd`, leaving -1.
int fd_take(int *fd);
