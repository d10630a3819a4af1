// Docker references: [HOST[:PORT]/]PATH[:TAG][@DIGEST].
#pragma once

#include "proto/oci.h"

#define DOCKER_HUB "docker.io"

enum {
    REF_LENGTH_MAX = 512
};

typedef struct {
    char host[REF_LENGTH_MAX + 1];
    char repository[REF_LENGTH_MAX + sizeof "library/"];
    char tag[REF_LENGTH_MAX + 1];  // empty if there is only a digest
    sha256_t digest;               // empty if there is none
    char text[4 * REF_LENGTH_MAX]; // in full: "alpine" is "docker.io/library/alpine:latest"
} oci_ref_t;

// Fails with ERR_INVALID_REQUEST. What passes is safe in a URL. `text` may be NULL.
bool oci_ref_parse(const char *text, oci_ref_t *ref, err_t *err);
// The local tag that a pull sets unless it is given one. The caller frees it.
char *oci_ref_default_tag(const oci_ref_t *ref);
