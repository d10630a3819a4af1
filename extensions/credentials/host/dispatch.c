#include "extensions/credentials/host/dispatch.h"

#include <string.h>

#include "base/log.h"
#include "extensions/credentials/host/audit.h"

static json_t *run(const provider_t *provider, call_t *call)
{
    if (!call->operation || !*call->shed)
        return payload_error(CODE_INTERNAL, "invalid payload");
    if (str_equal(call->operation, "ping"))
        return json_pack("{s:s}", "status", "ok");
    for (const operation_t *each = provider->operations; each->name; each++) {
        if (!str_equal(each->name, call->operation))
            continue;
        json_t *refusal = audit_admit(call, clock_steady_ms());
        return refusal ? refusal : each->run(call);
    }
    autofree char *text = xasprintf("unknown operation: %.100s", call->operation);
    return payload_error(CODE_INTERNAL, text);
}

char *dispatch(const config_t *config, const provider_t *provider, const char *server,
               const char *shed, const char *payload)
{
    err_t err;
    autojson json_t *request = json_parse_object(payload, strlen(payload), &err);
    autojson json_t *record = json_object();
    call_t call = {.config = config,
                   .server = server,
                   .shed = shed,
                   .namespace = provider->namespace,
                   .operation = json_get_string(request, "operation"),
                   .request = request,
                   .record = record};
    autojson json_t *response = run(provider, &call);
    if (audit_write(&call, &err))
        return json_line(response);
    log_error("refusing shed '%s', as the audit log cannot be written: %s", shed, err.text);
    autojson json_t *refusal = payload_error(CODE_INTERNAL, "the host cannot write its audit log");
    return json_line(refusal);
}
