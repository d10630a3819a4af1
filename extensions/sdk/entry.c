#include "extensions/sdk/entry.h"

static bool secure(shed_host_t *host, const client_server_t *entry, shed_error_t **error)
{
    const char *pin = entry->tls_cert_fingerprint;
    return (!pin || shed_host_set_tls_fingerprint(host, pin, error)) &&
           shed_host_set_bootstrap(host, entry->host, entry->ssh_port, NULL, NULL, error);
}

shed_host_t *host_from_entry(const client_server_t *entry, shed_error_t **error)
{
    autofree char *url = client_server_url(entry);
    shed_host_t *host = shed_host_new(url, error);
    if (!host || !client_server_is_secure(entry) || secure(host, entry, error))
        return host;
    shed_host_free(host);
    return NULL;
}
