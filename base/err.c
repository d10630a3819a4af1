#include "base/err.h"

#include <errno.h>
#include <string.h>

#include "base/text.h"

bool err_vcode(err_t *err, int code, const char *format, va_list arguments)
{
    int saved = errno;
    autofree char *raw = xvasprintf(format, arguments);
    autofree char *clean = text_clean(raw, strlen(raw), TEXT_LINES);
    size_t length = text_fit(clean, sizeof err->text - 1);
    memcpy(err->text, clean, length);
    err->text[length] = '\0';
    err->code = code;
    errno = saved;
    return false;
}

bool err_code(err_t *err, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    err_vcode(err, code, format, arguments);
    va_end(arguments);
    return false;
}

bool err_set(err_t *err, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    err_vcode(err, 0, format, arguments);
    va_end(arguments);
    return false;
}

bool err_errno(err_t *err, const char *format, ...)
{
    int cause = errno;
    va_list arguments;
    va_start(arguments, format);
    autofree char *what = xvasprintf(format, arguments);
    va_end(arguments);
    errno = cause;
    return err_set(err, "%s: %s", what, strerror(cause));
}

bool err_wrap(err_t *err, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *context = xvasprintf(format, arguments);
    va_end(arguments);
    return err_code(err, err->code, "%s: %s", context, err->text);
}
