// A list of strings that owns them: an argv, an environment, the names in a folder.
#pragma once

#include "base/mem.h"

// A zeroed strv_t is empty.
typedef struct {
    char **items;
    size_t count;
} strv_t;

#define autostrv __attribute__((cleanup(strv_free)))

// A NULL-terminated list written in place: `STRINGS("sync", "-f", path)`.
#define STRINGS(...) ((const char *const[]){__VA_ARGS__, NULL})

void strv_add(strv_t *list, const char *text);
void strv_addf(strv_t *list, const char *format, ...) PRINTF_LIKE(2, 3);
// Adds each string of a NULL-terminated list, which may itself be NULL.
void strv_extend(strv_t *list, const char *const *strings);
// The items as a NULL-terminated list, valid until the next change.
const char *const *strv_view(const strv_t *list);
bool strv_has(const strv_t *list, const char *text);
void strv_sort(strv_t *list);
// For a long list that is in the order of strv_sort(). Either argument may be NULL.
bool strv_has_sorted(const strv_t *list, const char *text);
char *strv_join(const strv_t *list, const char *separator);
void strv_free(strv_t *list);
