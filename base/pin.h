// A certificate's fingerprint: "sha256:" and the lower-case hex of the SHA-256 of its DER.
#pragma once

#include "base/err.h"

enum {
    PIN_DIGEST_BYTES = 32
};

typedef struct {
    char text[sizeof "sha256:" + 2 * (size_t)PIN_DIGEST_BYTES];
} cert_pin_t;

cert_pin_t cert_pin_from_digest(const unsigned char digest[PIN_DIGEST_BYTES]);
// Also takes upper case, colons between the bytes and no prefix, as browsers and OpenSSL show it.
bool cert_pin_parse(const char *text, cert_pin_t *pin);
// Fails, naming both, unless they are the same.
bool cert_pin_check(const char *pinned, const cert_pin_t *seen, err_t *err);
