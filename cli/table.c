#include "cli/table.h"

#include <assert.h>
#include <string.h>
#include <time.h>

#include "base/buf.h"
#include "base/clock.h"
#include "base/text.h"
#include "cli/output.h"

enum {
    CELL_BYTES_MAX = 512, // one huge cell would pad every row to its size
    COLUMN_GAP = 2,
};

void table_cell(table_t *table, const char *text)
{
    text = text ? text : "";
    size_t length = text_fit(text, CELL_BYTES_MAX);
    autofree char *clean = text_clean(text, length, TEXT_ONE_LINE);
    strv_addf(&table->cells, "%s%s", *clean ? clean : "-", text[length] ? "..." : "");
}

void table_cellf(table_t *table, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    table_cell(table, text);
}

void table_end_row(table_t *table)
{
    if (table->columns == 0)
        table->columns = table->cells.count;
    assert(table->columns > 0 && table->cells.count % table->columns == 0);
}

void table_row(table_t *table, const char *const *cells)
{
    for (; *cells; cells++)
        table_cell(table, *cells);
    table_end_row(table);
}

static size_t count_characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += (*text & 0xC0) != 0x80;
    return count;
}

void table_print(const table_t *table)
{
    assert(table->columns > 0);
    autofree size_t *widths = xcalloc(table->columns, sizeof *widths);
    for (size_t i = 0; i < table->cells.count; i++) {
        size_t width = count_characters(table->cells.items[i]), column = i % table->columns;
        widths[column] = width > widths[column] ? width : widths[column];
    }
    autobuf buf_t line = {0};
    for (size_t i = 0; i < table->cells.count; i++) {
        const char *cell = table->cells.items[i];
        size_t column = i % table->columns;
        if (column + 1 < table->columns) {
            size_t padding = widths[column] - count_characters(cell) + COLUMN_GAP;
            buf_printf(&line, "%s%*s", cell, (int)padding, "");
        } else {
            out_line("%s%s", buf_data(&line), cell);
            buf_consume(&line, buf_len(&line));
        }
    }
}

void table_free(table_t *table)
{
    strv_free(&table->cells);
}

strv_t table_sorted_keys(json_t *object)
{
    strv_t keys = {0};
    for (void *at = json_object_iter(object); at; at = json_object_iter_next(object, at))
        strv_add(&keys, json_object_iter_key(at));
    strv_sort(&keys);
    return keys;
}

char *table_date(const char *timestamp)
{
    int64_t wall_us;
    if (!timestamp || !timestamp_parse(timestamp, &wall_us) || wall_us <= 0)
        return NULL;
    time_t seconds = (time_t)(wall_us / (1000 * SECOND_MS));
    struct tm local;
    char text[32];
    bool shown =
        localtime_r(&seconds, &local) && strftime(text, sizeof text, "%Y-%m-%d %H:%M", &local);
    return shown ? xstrdup(text) : NULL;
}
