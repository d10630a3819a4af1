#include "base/strv.h"

#include <string.h>

#include "base/buf.h"

static void adopt(strv_t *list, char *text)
{
    // The array doubles whenever the count reaches a power of two.
    if ((list->count & (list->count - 1)) == 0)
        list->items = xrealloc(list->items, 2 * list->count + 2, sizeof(char *));
    list->items[list->count++] = text;
    list->items[list->count] = NULL;
}

void strv_add(strv_t *list, const char *text)
{
    adopt(list, xstrdup(text));
}

void strv_addf(strv_t *list, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    adopt(list, xvasprintf(format, arguments));
    va_end(arguments);
}

void strv_extend(strv_t *list, const char *const *strings)
{
    for (; strings && *strings; strings++)
        strv_add(list, *strings);
}

const char *const *strv_view(const strv_t *list)
{
    static const char *const none[] = {NULL};
    return list->items ? (const char *const *)list->items : none;
}

bool strv_has(const strv_t *list, const char *text)
{
    for (size_t i = 0; i < list->count; i++)
        if (str_equal(list->items[i], text))
            return true;
    return false;
}

static int compare(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

void strv_sort(strv_t *list)
{
    if (list->count > 1)
        qsort(list->items, list->count, sizeof(char *), compare);
}

bool strv_has_sorted(const strv_t *list, const char *text)
{
    return list && list->count && text &&
           bsearch(&text, list->items, list->count, sizeof(char *), compare);
}

char *strv_join(const strv_t *list, const char *separator)
{
    buf_t joined = {0};
    for (size_t i = 0; i < list->count; i++)
        buf_printf(&joined, "%s%s", i ? separator : "", list->items[i]);
    return buf_take(&joined);
}

void strv_free(strv_t *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (strv_t){0};
}
