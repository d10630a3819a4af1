// A client's token for one server in secure mode, and its renewal. The CLI uses it too.
//
// A token is renewed shortly before it expires, and when the server refuses it. Any thread may
// call; those that need a new token at once share one run of ssh.
#pragma once

#include "base/http.h"
#include "base/openssh.h"
#include "base/proc.h"
#include "proto/token.h"

enum {
    STATUS_UNAUTHORIZED = 401
};

typedef struct {
    ssh_target_t ssh; // without a host, there is only `token`
    const char *scope, *kind;
    const char *token;                                        // to begin with; may be NULL
    int64_t expires_us;                                       // 0 if it is not known
    void (*on_minted)(void *context, const bundle_t *bundle); // may be NULL
    void *context;
} pass_spec_t;

// Runs ssh once. Of `limits` it takes the timeout and `cancelled`. The outcome is HTTP_ANSWERED if
// there is a bundle; otherwise `err` has the bare cause.
http_outcome_t pass_mint(const pass_spec_t *spec, const proc_watch_t *limits, bundle_t *bundle,
                         err_t *err);

typedef struct pass pass_t;

// Copies the strings.
pass_t *pass_new(const pass_spec_t *spec);
void pass_destroy(pass_t **pass);

// These two give a token other than `refused`, which may be NULL. The caller frees it.

// Never waits: NULL if it would have to.
char *pass_peek(pass_t *pass, const char *refused);
http_outcome_t pass_get(pass_t *pass, const char *refused, const proc_watch_t *limits, char **token,
                        err_t *err);

// Makes the request with a token, and after a 401 once more with a new one. If `pass` is NULL, it
// makes it without.
void pass_exchange(pass_t *pass, http_client_t *client, const http_request_t *request,
                   http_response_t *response);
