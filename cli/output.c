#include "cli/output.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/text.h"

enum {
    ANSWER_MAX = 256
};

static struct {
    bool json;
    int verbosity;
} mode;

void out_configure(bool json, int verbosity)
{
    mode.json = json;
    mode.verbosity = verbosity;
}

bool out_is_json(void)
{
    return mode.json;
}

int out_verbosity(void)
{
    return mode.verbosity;
}

PRINTF_LIKE(2, 0) static char *clean(text_shape_t shape, const char *format, va_list arguments)
{
    autofree char *raw = xvasprintf(format, arguments);
    return text_clean(raw, strlen(raw), shape);
}

void out_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = clean(TEXT_ONE_LINE, format, arguments);
    va_end(arguments);
    if (!mode.json)
        puts(text);
}

void out_block(int indent, const char *text)
{
    while (*text) {
        size_t length = strcspn(text, "\n");
        out_line("%*s%.*s", indent, "", (int)length, text);
        text += length + (text[length] == '\n');
    }
}

// Keeps the order of the two streams when they share a pipe.
static void to_stderr(const char *prefix, const char *text, const char *suffix)
{
    fflush(stdout);
    fprintf(stderr, "%s%s%s", prefix, text, suffix);
}

void out_verbose(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = clean(TEXT_LINES, format, arguments);
    va_end(arguments);
    if (mode.verbosity > 0 && !mode.json)
        to_stderr("", text, "\n");
}

static void complain(const char *prefix, const char *key, const char *text)
{
    autojson json_t *object = json_pack("{s:s}", key, text);
    autofree char *line = json_line(object);
    to_stderr(mode.json ? "" : prefix, mode.json ? line : text, "\n");
}

void out_warn(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = clean(TEXT_LINES, format, arguments);
    va_end(arguments);
    complain("Warning: ", "warning", text);
}

void out_error(const err_t *err)
{
    complain("Error: ", "error", err->text);
}

void out_json(const json_t *value)
{
    autofree char *text = json_dumps(value, JSON_INDENT(2));
    if (!text)
        abort();
    // JSON lets DEL and the C1 controls stand unescaped, and terminals obey the latter.
    for (const unsigned char *at = (const unsigned char *)text; *at; at++) {
        bool c1_control = at[0] == 0xC2 && at[1] < 0xA0;
        at += c1_control;
        if (c1_control || *at == 0x7F)
            printf("\\u%04X", *at);
        else
            putchar(*at);
    }
    putchar('\n');
}

void out_changed(const change_t *change, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = clean(TEXT_ONE_LINE, format, arguments);
    va_end(arguments);
    out_line("✓ %s", text);
    if (!mode.json)
        return;
    autojson json_t *result = json_pack("{s:s,s:s}", "status", "ok", "action", change->action);
    json_put_string(result, "name", change->name);
    json_put_string(result, "server", change->server);
    if (change->details)
        json_object_set(result, "details", change->details);
    out_json(result);
}

bool out_confirm(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *question = clean(TEXT_LINES, format, arguments);
    va_end(arguments);
    to_stderr("", question, " [y/N] ");
    // Byte by byte, so that a script's later input stays unread.
    char line[ANSWER_MAX] = "", byte = 0;
    for (size_t length = 0; length < sizeof line - 1 && byte != '\n'; line[length++] = byte) {
        if (read(STDIN_FILENO, &byte, 1) != 1)
            break;
    }
    if (byte != '\n' || !isatty(STDIN_FILENO))
        fputc('\n', stderr);
    const char *answer = text_trim(line);
    return strcasecmp(answer, "y") == 0 || strcasecmp(answer, "yes") == 0;
}

bool out_flush(err_t *err)
{
    if (fflush(stdout) != 0)
        return err_errno(err, "cannot write the output");
    return !ferror(stdout) || err_set(err, "cannot write the output");
}
