#include "base/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "base/clock.h"
#include "base/mem.h"

#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define MS_NS INT64_C(1000000)

// A decimal number as it was written, so that no locale and no rounding comes into it.
typedef struct {
    const char *whole, *fraction;
    size_t whole_digits, fraction_digits;
} decimal_t;

static bool take_decimal(const char **text, decimal_t *number)
{
    static const char digits[] = "0123456789";
    number->whole = *text;
    number->whole_digits = strspn(*text, digits);
    *text += number->whole_digits;
    *text += **text == '.';
    number->fraction = *text;
    number->fraction_digits = strspn(*text, digits);
    *text += number->fraction_digits;
    return number->whole_digits + number->fraction_digits > 0;
}

// Adds `number` times `unit`, rounded down, to `*total`. False on overflow.
static bool add_scaled(const decimal_t *number, int64_t unit, int64_t *total)
{
    int64_t whole = 0, part = 0;
    for (size_t i = 0; i < number->whole_digits; i++)
        if (__builtin_mul_overflow(whole, 10, &whole) ||
            __builtin_add_overflow(whole, (number->whole[i] - '0') * unit, &whole))
            return false;
    for (size_t i = number->fraction_digits; i > 0; i--)
        part = (part + (number->fraction[i - 1] - '0') * unit) / 10;
    return !__builtin_add_overflow(*total, whole, total) &&
           !__builtin_add_overflow(*total, part, total);
}

// The unit at `*text` in nanoseconds, or 0.
static int64_t take_time_unit(const char **text)
{
    static const struct {
        const char *name;
        int64_t ns;
    } units[] = {
        {"ns", 1},
        {"us", 1000},
        {"\u00B5s", 1000},
        {"\u03BCs", 1000},
        {"ms", MS_NS},
        {"s", SECOND_MS * MS_NS},
        {"m", MINUTE_MS * MS_NS},
        {"h", HOUR_MS * MS_NS},
    };
    for (size_t i = 0; i < ARRAY_LEN(units); i++) {
        if (str_starts(*text, units[i].name)) {
            *text += strlen(units[i].name);
            return units[i].ns;
        }
    }
    return 0;
}

bool duration_parse(const char *text, int64_t *ms)
{
    text += *text == '+';
    if (str_equal(text, "0"))
        text = "0s";
    int64_t ns = 0;
    do {
        decimal_t number;
        int64_t unit = take_decimal(&text, &number) ? take_time_unit(&text) : 0;
        if (!unit || !add_scaled(&number, unit, &ns))
            return false;
    } while (*text);
    *ms = ns / MS_NS + (ns % MS_NS != 0);
    return true;
}

PRINTF_LIKE(2, 3) static void append(quantity_t *quantity, const char *format, ...)
{
    size_t used = strlen(quantity->text);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(quantity->text + used, sizeof quantity->text - used, format, arguments);
    va_end(arguments);
}

quantity_t duration_format(int64_t ms)
{
    quantity_t out = {""};
    if (ms < SECOND_MS) {
        append(&out, "%" PRId64 "%s", ms, ms ? "ms" : "s");
        return out;
    }
    if (ms >= HOUR_MS)
        append(&out, "%" PRId64 "h", ms / HOUR_MS);
    if (ms % HOUR_MS >= MINUTE_MS)
        append(&out, "%" PRId64 "m", ms % HOUR_MS / MINUTE_MS);
    if (ms % MINUTE_MS)
        append(&out, "%gs", (double)(ms % MINUTE_MS) / SECOND_MS);
    return out;
}

quantity_t duration_format_rough(int64_t ms)
{
    quantity_t out = {""};
    if (ms >= DAY_MS)
        append(&out, "%" PRId64 "d %" PRId64 "h", ms / DAY_MS, ms % DAY_MS / HOUR_MS);
    else if (ms >= HOUR_MS)
        append(&out, "%" PRId64 "h %" PRId64 "m", ms / HOUR_MS, ms % HOUR_MS / MINUTE_MS);
    else if (ms >= MINUTE_MS)
        append(&out, "%" PRId64 "m", ms / MINUTE_MS);
    else
        append(&out, "%" PRId64 "s", ms > 0 ? ms / SECOND_MS : 0);
    return out;
}

static const char size_prefixes[] = "KMGT";

bool size_parse(const char *text, int64_t *bytes)
{
    decimal_t number;
    if (!take_decimal(&text, &number))
        return false;
    text += *text == ' ' && text[1];
    const char *prefix = *text ? strchr(size_prefixes, toupper((unsigned char)*text)) : NULL;
    int64_t unit = 1, total = 0;
    if (prefix) {
        unit <<= 10 * (prefix - size_prefixes + 1);
        text += strcasecmp(text + 1, "ib") == 0 ? 2 : 1;
    }
    if ((*text && strcasecmp(text, "b") != 0) || (!prefix && number.fraction_digits) ||
        !add_scaled(&number, unit, &total))
        return false;
    *bytes = total;
    return true;
}

quantity_t size_format(int64_t bytes)
{
    quantity_t out = {""};
    if (bytes < 1024) {
        append(&out, "%" PRId64 " B", bytes);
        return out;
    }
    double value = (double)bytes / 1024;
    const char *prefix = size_prefixes;
    // From 1023.95 on, the rounded figure would read "1024.0".
    for (; value >= 1023.95 && prefix[1]; prefix++)
        value /= 1024;
    append(&out, "%.1f %cB", value, *prefix);
    return out;
}
