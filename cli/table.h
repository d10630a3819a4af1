// Columns of text, two spaces apart.
#pragma once

#include "base/json.h"
#include "base/strv.h"

// A zeroed table_t is empty. Its first row is the heading, and sets the number of columns.
typedef struct {
    strv_t cells;
    size_t columns;
} table_t;

#define autotable __attribute__((cleanup(table_free)))

// Adds the next cell, cleaned for display. NULL and "" show as "-".
void table_cell(table_t *table, const char *text);
void table_cellf(table_t *table, const char *format, ...) PRINTF_LIKE(2, 3);
void table_end_row(table_t *table);
// Adds each cell of a NULL-terminated list and ends the row.
void table_row(table_t *table, const char *const *cells);
void table_print(const table_t *table);
void table_free(table_t *table);

// The keys of an object, in the order to show them.
strv_t table_sorted_keys(json_t *object);
// An RFC 3339 time as tables show it, or NULL if it is none. The caller frees it.
char *table_date(const char *timestamp);
