#include "base/clock.h"

#include <ctype.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#define SECOND_US INT64_C(1000000)

static int64_t read_clock(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * SECOND_US + now.tv_nsec / 1000;
}

int64_t clock_steady_us(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

int64_t clock_steady_ms(void)
{
    return clock_steady_us() / 1000;
}

double clock_steady_s(void)
{
    return (double)clock_steady_us() / SECOND_US;
}

int64_t clock_wall_us(void)
{
    return read_clock(CLOCK_REALTIME);
}

int clock_ms_until(int64_t deadline_ms)
{
    int64_t left = deadline_ms - clock_steady_ms();
    return left < 0 ? 0 : left > INT_MAX ? INT_MAX : (int)left;
}

timestamp_t timestamp_format(int64_t wall_us)
{
    int64_t fraction = (wall_us % SECOND_US + SECOND_US) % SECOND_US;
    time_t seconds = (time_t)((wall_us - fraction) / SECOND_US);
    struct tm utc;
    gmtime_r(&seconds, &utc);
    timestamp_t stamp;
    // strftime() does not pad the year, and Go writes the year 1 for no time at all.
    size_t length = (size_t)snprintf(stamp.text, sizeof stamp.text, "%04d", utc.tm_year + 1900);
    length += strftime(stamp.text + length, sizeof stamp.text - length, "-%m-%dT%H:%M:%S", &utc);
    if (fraction)
        snprintf(stamp.text + length, sizeof stamp.text - length, ".%06dZ", (int)fraction);
    else
        snprintf(stamp.text + length, sizeof stamp.text - length, "Z");
    return stamp;
}

// Reads exactly `count` digits worth at most `max`, then one of `separators` if any are given.
static bool take_number(const char **at, int count, int max, const char *separators, int *value)
{
    for (*value = 0; count > 0; count--, (*at)++) {
        if (!isdigit((unsigned char)**at))
            return false;
        *value = *value * 10 + (**at - '0');
    }
    if (*separators && (!**at || !strchr(separators, *(*at)++)))
        return false;
    return *value <= max;
}

bool timestamp_parse(const char *text, int64_t *wall_us)
{
    struct tm utc = {0};
    if (!take_number(&text, 4, 9999, "-", &utc.tm_year) ||
        !take_number(&text, 2, 12, "-", &utc.tm_mon) ||
        !take_number(&text, 2, 31, "Tt ", &utc.tm_mday) ||
        !take_number(&text, 2, 23, ":", &utc.tm_hour) ||
        !take_number(&text, 2, 59, ":", &utc.tm_min) ||
        !take_number(&text, 2, 60, "", &utc.tm_sec) || !utc.tm_mon || !utc.tm_mday)
        return false;
    utc.tm_year -= 1900;
    utc.tm_mon -= 1;

    int64_t fraction = 0;
    if (*text == '.' && isdigit((unsigned char)text[1]))
        for (int64_t scale = SECOND_US / 10; isdigit((unsigned char)*++text); scale /= 10)
            fraction += (*text - '0') * scale;

    int hours = 0, minutes = 0;
    char zone = *text++;
    if (zone == '+' || zone == '-') {
        if (!take_number(&text, 2, 23, ":", &hours) || !take_number(&text, 2, 59, "", &minutes))
            return false;
    } else if (zone != 'Z' && zone != 'z') {
        return false;
    }
    int64_t offset = (zone == '-' ? -60 : 60) * (hours * 60 + minutes);
    *wall_us = (timegm(&utc) - offset) * SECOND_US + fraction;
    return *text == '\0';
}
