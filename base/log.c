#include "base/log.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/clock.h"
#include "base/text.h"

static log_level_t threshold = LOG_LEVEL_INFO;
static _Thread_local const char *source;

void log_set_level(log_level_t level)
{
    threshold = level;
}

void log_set_source(const char *name)
{
    source = name;
}

void log_line(log_level_t level, const char *format, ...)
{
    static const char *const labels[] = {"debug", "info", "warning", "error"};
    if (level < threshold)
        return;
    int saved = errno;
    va_list arguments;
    va_start(arguments, format);
    autofree char *raw = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *text = text_clean(raw, strlen(raw), TEXT_ONE_LINE);
    autobuf buf_t line = {0};
    buf_printf(&line, "%s %s: %s%s%s\n", timestamp_format(clock_wall_us()).text, labels[level],
               source ? source : "", source ? ": " : "", text);
    buf_write(&line, STDERR_FILENO);
    errno = saved;
}
