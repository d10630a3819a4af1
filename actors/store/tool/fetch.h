// One HTTP request to a registry or its helpers. Unlike base/http.h, this moves files, reads
// headers, and goes through the proxy that the environment names. It follows no redirect.
#pragma once

#include <curl/curl.h>

#include "base/buf.h"
#include "proto/oci.h"

typedef struct {
    const char *method, *url;
    const char *authorization, *accept, *content_type; // each may be NULL
    const char *body;                                  // NULL for none
    // With a blob, `file` is sent by a PUT, or gets the answer to a GET. What it holds already is
    // not asked for again.
    const oci_blob_t *blob;
    int file;
} fetch_t;

typedef enum {
    FETCH_ANSWERED,
    FETCH_UNREACHABLE,
    FETCH_BROKEN, // worth another try
    FETCH_FAILED,
} fetch_outcome_t;

typedef struct {
    fetch_outcome_t outcome;
    long status;
    buf_t body;
    char *location; // absolute
    char *challenge;
    int64_t retry_after_ms;
    err_t err; // unless it was answered
} answer_t;

#define autoanswer __attribute__((cleanup(answer_free)))
void answer_free(answer_t *answer);

// Replaces the content of `answer`, which starts zeroed.
void fetch_run(CURL *handle, const fetch_t *fetch, answer_t *answer);

// "SCHEME://HOST:PORT", or "" if it is no URL. The caller frees it.
char *url_origin(const char *url);
bool url_is_loopback(const char *url);
