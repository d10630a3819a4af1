// One server as the SDK sees it: its address, idle connections to it, and responses.
#include "extensions/sdk/host.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "base/clock.h"
#include "base/strv.h"
#include "extensions/sdk/pass.h"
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
    cert_pin_t pin;       // "" for none
    pass_t *pass;         // NULL in open mode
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
    pass_destroy(&host->pass);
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

static bool check_tls(const shed_host_t *host, shed_error_t **error)
{
    return (host && str_starts(host->url, "https://")) ||
           sdk_invalid(error, host ? "secure mode needs an https URL" : "the host is NULL");
}

bool shed_host_set_tls_fingerprint(shed_host_t *host, const char *fingerprint, shed_error_t **error)
{
    cert_pin_t pin;
    if (!check_tls(host, error))
        return false;
    if (!cert_pin_parse(fingerprint, &pin))
        return sdk_invalid(error, "a certificate's fingerprint is 'sha256:' and 64 hex digits");
    host->pin = pin;
    return true;
}

static bool set_pass(shed_host_t *host, const pass_spec_t *spec)
{
    pass_destroy(&host->pass);
    host->pass = pass_new(spec);
    return true;
}

bool shed_host_set_bootstrap(shed_host_t *host, const char *ssh_host, int ssh_port,
                             const char *known_hosts, const char *identity, shed_error_t **error)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._:-";
    if (!check_tls(host, error))
        return false;
    if (str_empty(ssh_host) || ssh_host[0] == '-' || ssh_host[strspn(ssh_host, allowed)] ||
        ssh_port < 1 || ssh_port > UINT16_MAX)
        return sdk_invalid(error, "bootstrap needs a host name or an IP address, and a port");
    return set_pass(host, &(pass_spec_t){.ssh = {ssh_host, ssh_port, known_hosts, identity},
                                         .scope = SCOPE_CREDENTIALS,
                                         .kind = "host-agent"});
}

bool shed_host_set_token(shed_host_t *host, const char *token, shed_error_t **error)
{
    if (!check_tls(host, error))
        return false;
    if (!token_valid(token))
        return sdk_invalid(error, "a token is one word of visible ASCII");
    return set_pass(host, &(pass_spec_t){.token = token});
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
    request.pin = *host->pin.text ? host->pin.text : NULL;

    pthread_mutex_lock(&host->lock);
    http_client_t *client = host->spare_count ? host->spares[--host->spare_count] : NULL;
    pthread_mutex_unlock(&host->lock);
    client = client ? client : http_client_new();
    pass_exchange(host->pass, client, &request, response);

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
    if (response->outcome == HTTP_UNTRUSTED)
        return sdk_fail(error, SHED_ERROR_UNTRUSTED, "%s is not the server that was pinned: %s",
                        host->url, response->err.text);
    if (response->outcome == HTTP_DENIED)
        return sdk_fail(error, SHED_ERROR_NO_TOKEN,
                        "the shed server at %s gave no token; is your key on its allowlist? (%s)",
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
