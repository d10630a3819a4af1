// What the two halves of the credential extensions agree on.
#pragma once

#include "base/buf.h"
#include "base/json.h"

#define CODE_INTERNAL "INTERNAL_ERROR"
#define CODE_KEY_NOT_FOUND "KEY_NOT_FOUND"
#define CODE_SIGN_FAILED "SIGN_FAILED"
#define CODE_ASSUME_ROLE_FAILED "ASSUME_ROLE_FAILED"
#define CODE_REGISTRY_NOT_ALLOWED "REGISTRY_NOT_ALLOWED"
#define CODE_CREDENTIALS_NOT_FOUND "CREDENTIALS_NOT_FOUND"
#define CODE_HELPER_FAILED "HELPER_FAILED"

// The words by which a Docker credential helper says "go on without a login".
#define DOCKER_NOT_FOUND "credentials not found in native keychain"

enum {
    APPROVAL_TIMEOUT_MAX_MS = 5 * 60 * 1000,
    // A guest waits out the longest approval, and then the work that follows it.
    ANSWER_WAIT_MS = APPROVAL_TIMEOUT_MAX_MS + 2 * 60 * 1000,
    REGISTRY_LENGTH_MAX = 2048,
};

// Bytes that are borrowed.
typedef struct {
    const char *data;
    size_t length;
} span_t;

span_t span_of(const buf_t *buf);
span_t span_of_text(const char *text);
bool span_equal(span_t left, span_t right);

// Standard, padded base64.
char *base64_encode(span_t bytes);
// Appends to `bytes`. NULL is not base64.
bool base64_decode(const char *text, buf_t *bytes);
// Sets a member to the base64 of some bytes, even of none.
void payload_put_bytes(json_t *payload, const char *key, span_t bytes);
