// Meeting a server: what it says of itself, whether to believe it, and a first token.
#pragma once

#include "base/args.h"
#include "base/pin.h"
#include "cli/known_hosts.h"
#include "proto/client_config.h"

typedef struct {
    client_server_t server; // it owns the strings, and has no name
    char *own_name;         // as the server calls itself; unchecked
    host_key_t key;
    bool proven; // the answers came with the certificate that the person named
} interview_t;

#define autointerview __attribute__((cleanup(interview_free)))
void interview_free(interview_t *interview);

// Has the server's API be reached over TLS on this port.
void interview_use_tls(interview_t *interview, int port);
// Asks the server, which needs a host and an HTTP port, for the rest but its token. It changes to
// TLS if the server says so, or is not at the usual HTTP port and `may_guess`.
bool interview_ask(interview_t *interview, const args_t *args, bool may_guess, err_t *err);
// Decides by --fingerprint, --tls-fingerprint and --trust-on-first-use, or else by asking. Sets
// `*trusted` false if a person declines. A script trusts only a key that replaces none.
bool interview_trust(const interview_t *interview, const args_t *args, bool replaces, bool *trusted,
                     err_t *err);
// Gets a token from a server in secure mode, which thereby vouches for its certificate.
bool interview_bootstrap(interview_t *interview, err_t *err);
// Reads --tls-fingerprint, which leaves `*pin` empty if it is not given.
bool interview_read_pin(const args_t *args, cert_pin_t *pin, err_t *err);
