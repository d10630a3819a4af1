// AWS STS's AssumeRole. libcurl signs the request.
#pragma once

#include <stdint.h>

#include "base/err.h"

typedef struct {
    char *key_id, *secret, *token; // `token` is NULL for a long-lived key
    int64_t expires_us;            // 0 if that is not known
} aws_keys_t;

#define autokeys __attribute__((cleanup(aws_keys_free)))

typedef struct {
    const char *endpoint, *region;
    const char *role, *session_name;
    const char *external_id; // may be NULL
    int64_t duration_ms, deadline_ms;
} sts_request_t;

enum {
    STS_SESSION_NAME_MAX = 64
};

aws_keys_t aws_keys_copy(const aws_keys_t *keys);
void aws_keys_free(aws_keys_t *keys);

// "shed-OWNER-SECONDS", in the characters and the length that STS allows. Owners that are cut short
// still differ.
char *sts_session_name(const char *owner, int64_t seconds);
// Fills a zeroed `granted`, which is to be freed whatever the result.
bool sts_assume_role(const sts_request_t *request, const aws_keys_t *signer, aws_keys_t *granted,
                     err_t *err);
