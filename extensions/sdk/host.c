// One server as the SDK sees it: its address, idle connections to it, and responses.
#include "extensions/sdk/host.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "base/clock.h"
#include "base/strv.h"
#include "proto/envelope.h"

enum {
    SPARES_MAX = 8,
    DEFAULT_TIMEOUT_MS = 10 * SECOND_MS,
    REFUSAL_BYTES = 64 * 1024,
    STATUS_DELIVERED = 204,
};

struct shed_host {
    char *url; // without a final slash
    atomic_int timeout_ms;
    pthread_mutex_t lock; // for the spares
    http_client_t *spares[SPARES_MAX];
    size_t spare_count;
};

// A user name is refused, as the URL appears in errors and must hold no secret.
static bool url_valid(const char *url)
{
    if (!str_starts(url, "http://") && !str_starts(url, "https://"))
        return false;
    const char *authority = strchr(url, '/') + 2;
    return *authority && !strchr("/:", *authority) && sdk_is_visible(url) && !strpbrk(url, "@?#");
}

shed_host_t *shed_host_new(const char *url, shed_error_t **error)
{
    url = url ? url : SHED_DEFAULT_SERVER_URL;
    if (!url_valid(url)) {
        sdk_invalid(error, "invalid server URL: it must be like " SHED_DEFAULT_SERVER_URL);
        return NULL;
    }
    shed_host_t *host = xcalloc(1, sizeof *host);
    host->url = xstrndup(url, strlen(url) - str_ends(url, "/"));
    atomic_init(&host->timeout_ms, DEFAULT_TIMEOUT_MS);
    pthread_mutex_init(&host->lock, NULL);
    return host;
}

void shed_host_free(shed_host_t *host)
{
    if (!host)
        return;
    for (size_t i = 0; i < host->spare_count; i++)
        http_client_destroy(&host->spares[i]);
    pthread_mutex_destroy(&host->lock);
    free(host->url);
    free(host);
}

bool shed_host_set_timeout(shed_host_t *host, int timeout_ms, shed_error_t **error)
{
    if (!host || timeout_ms <= 0)
        return sdk_invalid(error, host ? "the timeout must be positive" : "the host is NULL");
    host->timeout_ms = timeout_ms;
    return true;
}

char *host_route(const shed_host_t *host, const char *namespace, const char *route)
{
    buf_t url = {0};
    buf_printf(&url, "%s/api/plugins/listeners/", host->url);
    // Only what must be is escaped, since a Go server does not undo needless escapes.
    for (const char *at = namespace; *at; at++) {
        if (*at <= ' ' || *at > '~' || strchr("\"#%/<>?[\\]^`{|}", *at))
            buf_printf(&url, "%%%02X", (unsigned char)*at);
        else
            buf_append(&url, at, 1);
    }
    buf_printf(&url, "/%s", route);
    return buf_take(&url);
}

void host_exchange(shed_host_t *host, http_request_t request, http_response_t *response)
{
    request.connect_timeout_ms = host->timeout_ms;
    request.timeout_ms = request.stream_type ? 0 : request.connect_timeout_ms;
    request.body_limit = REFUSAL_BYTES;

    pthread_mutex_lock(&host->lock);
    http_client_t *client = host->spare_count ? host->spares[--host->spare_count] : NULL;
    pthread_mutex_unlock(&host->lock);
    client = client ? client : http_client_new();
    http_client_exchange(client, &request, response, 1);

    pthread_mutex_lock(&host->lock);
    if (host->spare_count < SPARES_MAX) {
        host->spares[host->spare_count++] = client;
        client = NULL;
    }
    pthread_mutex_unlock(&host->lock);
    http_client_destroy(&client);
}

bool host_explain(const shed_host_t *host, const http_response_t *response, shed_error_t **error)
{
    if (response->outcome == HTTP_UNREACHABLE)
        return sdk_fail(error, SHED_ERROR_UNREACHABLE, "cannot reach the shed server at %s: %s",
                        host->url, response->err.text);
    if (response->streamed)
        return sdk_fail(error, SHED_ERROR_CONNECTION_LOST,
                        "lost the connection to the shed server at %s", host->url);
    if (response->outcome == HTTP_ANSWERED || response->status >= 300)
        return sdk_refused(error, host->url, response->status, &response->body);
    bool late = response->outcome == HTTP_TIMED_OUT;
    return sdk_fail(error, late ? SHED_ERROR_TIMEOUT : SHED_ERROR_CONNECTION_LOST,
                    "no answer from the shed server at %s: %s", host->url, response->err.text);
}

static char *encode_response(const shed_envelope_t *request, const char *payload)
{
    autoenvelope envelope_t response =
        envelope_make(shed_envelope_namespace(request), ENVELOPE_RESPONSE, payload);
    response.in_reply_to = xstrdup(shed_envelope_id(request));
    response.shed.name = xstrdup(shed_envelope_shed_name(request));
    response.shed.backend = xstrdup(shed_envelope_shed_backend(request));
    response.shed.server = xstrdup(shed_envelope_shed_server(request));
    return envelope_encode(&response);
}

bool shed_host_respond(shed_host_t *host, const shed_envelope_t *request, const char *payload,
                       shed_error_t **error)
{
    if (!host || !shed_envelope_is_request(request))
        return sdk_invalid(error, host ? "only a request can be answered" : "the host is NULL");
    if (!sdk_check_namespace(shed_envelope_namespace(request), error))
        return false;
    autofree char *compact = sdk_check_payload(payload, error);
    if (!compact)
        return false;
    autofree char *url = host_route(host, shed_envelope_namespace(request), "respond");
    autofree char *body = encode_response(request, compact);
    http_request_t post = {.method = "POST",
                           .url = url,
                           .headers = STRINGS("Content-Type: application/json"),
                           .body = body};
    http_response_t response;
    host_exchange(host, post, &response);
    bool delivered = (response.outcome == HTTP_ANSWERED && response.status == STATUS_DELIVERED) ||
                     host_explain(host, &response, error);
    buf_free(&response.body);
    return delivered;
}
