#include "extensions/sdk/error.h"

#include <string.h>

#include "base/json.h"
#include "base/text.h"
#include "proto/bus.h"
#include "proto/errors.h"
#include "proto/json_scan.h"

enum {
    TEXT_BYTES = 2048, // of a code or a message
};

struct shed_error {
    char *code, *message;
    int status;
};

int shed_api_version(void)
{
    return SHED_API_VERSION;
}

const char *shed_error_code(const shed_error_t *error)
{
    return error ? error->code : "";
}

const char *shed_error_message(const shed_error_t *error)
{
    return error ? error->message : "";
}

int shed_error_status(const shed_error_t *error)
{
    return error ? error->status : 0;
}

void shed_error_free(shed_error_t *error)
{
    if (!error)
        return;
    free(error->code);
    free(error->message);
    free(error);
}

void sdk_error_release(shed_error_t **error)
{
    shed_error_free(*error);
    *error = NULL;
}

static char *printable(const char *text)
{
    return text_clean(text, text_fit(text, TEXT_BYTES), TEXT_ONE_LINE);
}

PRINTF_LIKE(3, 0)
static void store(shed_error_t **error, const char *code, const char *format, va_list arguments)
{
    if (!error)
        return;
    autofree char *message = xvasprintf(format, arguments);
    *error = xcalloc(1, sizeof **error);
    **error = (shed_error_t){.code = printable(code), .message = printable(message)};
}

bool sdk_fail(shed_error_t **error, const char *code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    store(error, code, format, arguments);
    va_end(arguments);
    return false;
}

bool sdk_invalid(shed_error_t **error, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    store(error, SHED_ERROR_INVALID_ARGUMENT, format, arguments);
    va_end(arguments);
    return false;
}

bool sdk_refused(shed_error_t **error, const char *url, int status, const buf_t *body)
{
    err_t ignored;
    autojson json_t *answer = json_parse_object(buf_data(body), buf_len(body), &ignored);
    const json_t *reason = json_object_get(answer, "error");
    const char *code = json_get_string(reason, "code");
    const char *message = json_get_string(reason, "message");
    if (str_empty(code))
        sdk_fail(error, SHED_ERROR_BAD_RESPONSE,
                 "%s does not answer as shed does (status %d); check the address", url, status);
    else
        sdk_fail(error, code, "%s", str_empty(message) ? code : message);
    if (error)
        (*error)->status = status;
    return false;
}

bool sdk_is_visible(const char *text)
{
    while (*text > ' ' && *text <= '~')
        text++;
    return !*text;
}

bool sdk_check_namespace(const char *namespace, shed_error_t **error)
{
    // Which names are reserved is for the agent or the server to say.
    err_t err;
    return namespace_check(namespace ? namespace : "", &err) ||
           err.code == ERR_NAMESPACE_RESERVED || sdk_invalid(error, "%s", err.text);
}

char *sdk_check_payload(const char *payload, shed_error_t **error)
{
    if (!payload)
        return xstrdup("null");
    err_t err;
    char *compact = json_scan_compact(payload, strlen(payload), &err);
    if (!compact)
        sdk_invalid(error, "cannot send the payload: %s", err.text);
    return compact;
}
