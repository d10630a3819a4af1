#include "extensions/credentials/host/call.h"

#include <stdatomic.h>

#include "base/log.h"

static atomic_bool cancelled;

void call_note(call_t *call, const char *key, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    autofree char *text = xvasprintf(format, arguments);
    va_end(arguments);
    json_put_string(call->record, key, text);
}

json_t *call_succeed(call_t *call, json_t *payload)
{
    json_put_string(call->record, "result", "ok");
    return payload;
}

json_t *call_fail(call_t *call, const char *result, const char *code, const char *text,
                  const char *reason)
{
    json_put_string(call->record, "result", result);
    json_put_string(call->record, "code", code);
    json_put_string(call->record, "reason", reason);
    if (str_equal(result, "error"))
        log_warn("%s %s for shed '%s' failed: %s", call->namespace, call->operation, call->shed,
                 reason ? reason : text);
    return payload_error(code, text);
}

json_t *payload_error(const char *code, const char *text)
{
    json_t *payload = json_object();
    json_put_string(payload, "error", text);
    json_put_string(payload, "code", code);
    return payload;
}

char *call_owner(const call_t *call)
{
    return xasprintf("%s/%s", call->server, call->shed);
}

void calls_cancel(void)
{
    cancelled = true;
}

bool calls_cancelled(UNUSED void *unused)
{
    return cancelled;
}
