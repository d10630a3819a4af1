// TLS 1.2 and 1.3 as the codec of a relay. It does no I/O of its own.
//
// Either close_notify or the end of the TCP stream ends one direction and leaves the other open.
#pragma once

#include "base/pin.h"
#include "base/relay.h"

// What the connections of one server or one client share. It is for one thread, and outlives them.
typedef struct tls_context tls_context_t;

// Reads two PEM files. The first may hold a chain.
tls_context_t *tls_server_new(const char *cert_path, const char *key_path, err_t *err);
// Accepts only the certificate with the fingerprint `pin`; or if that is NULL, one that an
// authority of this system has issued for `host`.
tls_context_t *tls_client_new(const char *host, const char *pin, err_t *err);
void tls_context_destroy(tls_context_t **context);

// One connection. What a client is given to send waits until the server has been accepted.
relay_codec_t *tls_codec_new(tls_context_t *context);
// Why the latest handshake failed, or NULL if it did not. `*mismatch` tells if the pin was why.
const char *tls_trouble(const tls_context_t *context, bool *mismatch);
