// The bus does not tell a slow listener from none, so a ping goes before any long wait.
#include "extensions/credentials/guest/ask.h"

#include <stdatomic.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "extensions/guest/service.h"
#include "extensions/sdk/shed.h"
#include "proto/bundled.h"

enum {
    PING_WAIT_MS = 3000,
    TRUST_MS = 250, // an answer stands in for a ping this long, as when ssh lists and then signs
};

static struct {
    shed_publisher_t *publisher;
    const char *namespace;
    char *status_file;
    atomic_int connected; // -1 until it is known
    _Atomic int64_t trusted_until_ms;
} host = {.connected = -1};

static void note_status(bool connected)
{
    host.trusted_until_ms = connected ? clock_steady_ms() + TRUST_MS : 0;
    if (atomic_exchange(&host.connected, connected) == connected || !host.status_file)
        return;
    autofree char *line = xasprintf("%s: %sconnected\n", host.namespace, connected ? "" : "not ");
    file_replace(host.status_file, line, strlen(line), 0644, &(err_t){0});
}

static shed_envelope_t *exchange(const char *payload, int timeout_ms, err_t *err)
{
    shed_error_t *error = NULL;
    shed_envelope_t *response =
        shed_publisher_request(host.publisher, host.namespace, payload, timeout_ms, &error);
    note_status(response != NULL);
    if (!response)
        err_code(err, ASK_UNANSWERED, "shed-host-agent does not answer; is it running? (%s)",
                 shed_error_message(error));
    shed_error_free(error);
    return response;
}

static bool ping(err_t *err)
{
    shed_envelope_t *pong = exchange("{\"operation\":\"ping\"}", PING_WAIT_MS, err);
    bool answered = pong != NULL;
    shed_envelope_free(pong);
    return answered;
}

static void greet(UNUSED void *context)
{
    ping(&(err_t){0});
}

bool ask_open(const char *namespace, const char *url, err_t *err)
{
    shed_error_t *error = NULL;
    host.namespace = namespace;
    if (!(host.publisher = shed_publisher_new(url, &error)))
        err_set(err, "%s", shed_error_message(error));
    shed_error_free(error);
    return host.publisher != NULL;
}

bool ask_open_daemon(const char *namespace, const args_t *args, err_t *err)
{
    if (!ask_open(namespace, args_value(args, "publish-url"), err))
        return false;
    host.status_file = xasprintf(RUNTIME_FOLDER "/%s.status", namespace);
    service_spawn(greet, NULL);
    return true;
}

static int classify(const char *code)
{
    if (str_equal(code, CODE_CREDENTIALS_NOT_FOUND))
        return ASK_NOT_FOUND;
    bool refused = str_equal(code, CODE_REGISTRY_NOT_ALLOWED) || str_equal(code, CODE_NOT_ENABLED);
    return refused ? ASK_REFUSED : ASK_FAILED;
}

json_t *ask_host(const json_t *request, err_t *err)
{
    if (clock_ms_until(host.trusted_until_ms) == 0 && !ping(err))
        return NULL;
    autofree char *line = json_line(request);
    shed_envelope_t *response = exchange(line, ANSWER_WAIT_MS, err);
    if (!response)
        return NULL;
    const char *text = shed_envelope_payload(response);
    autojson json_t *payload = json_parse_object(text, strlen(text), err);
    shed_envelope_free(response);
    const char *code = json_get_string(payload, "code");
    if (payload && str_empty(code))
        return json_incref(payload);
    span_t said = span_of_text(json_get_string(payload, "error"));
    autofree char *reason = text_clean(said.data, said.length, TEXT_ONE_LINE);
    if (payload)
        err_code(err, classify(code), "%s", *reason ? reason : "the host refused");
    else
        err_code(err, ASK_GARBLED, "invalid response from host agent");
    return NULL;
}
