// A private SSH key from a file: ed25519, ECDSA or RSA, in OpenSSH's format or PEM.
#pragma once

#include <openssl/evp.h>

#include "extensions/credentials/wire/payloads.h"

typedef struct {
    buf_t blob; // the public key, as on the wire
    EVP_PKEY *secret;
} local_key_t;

// Fills a zeroed key, which is to be freed whatever the result.
bool key_load(const char *path, local_key_t *key, err_t *err);
void key_free(local_key_t *key);
// Appends a signature as on the wire: its format, then its bytes. Any thread may sign.
bool key_sign(const local_key_t *key, span_t data, uint32_t flags, buf_t *signature, err_t *err);
