// What the CLI needs to talk to a server in secure mode: its token, and words for a refusal.
#pragma once

#include "extensions/sdk/pass.h"
#include "proto/client_config.h"

// Fails for an entry that has a pin or a token, and no https URL to use them with.
bool secure_check(const client_server_t *server, err_t *err);
// Holds the server's control token, and saves each new one in the config. It lasts as long as the
// process. NULL for a server in open mode. For the main thread only.
pass_t *secure_pass(const client_server_t *server);

// Makes an error, with what to do next, of HTTP_UNTRUSTED or HTTP_DENIED and its bare cause.
// Its code is ERR_FORBIDDEN for the first and ERR_UNAUTHORIZED for the second.
bool secure_explain(const client_server_t *server, http_outcome_t outcome, const char *cause,
                    err_t *err);
// The error for a 401 that a new token has not cured.
bool secure_explain_refusal(const client_server_t *server, err_t *err);
