// One repository of a registry: logging in, following redirects, and trying again.
//
// The registry's credentials go to its own origin and nowhere else. Everything is HTTPS, unless the
// registry itself is on loopback.
#pragma once

#include "actors/store/tool/fetch.h"
#include "proto/oci_ref.h"

// One thread uses it at a time.
typedef struct registry registry_t;

#define autoregistry __attribute__((cleanup(registry_destroy)))

// Fails with ERR_CONNECT_FAILED if nothing answers.
registry_t *registry_open(const oci_ref_t *ref, bool push, err_t *err);
// For another thread, logged in alike.
registry_t *registry_copy(const registry_t *registry);
void registry_destroy(registry_t **registry);

// The URL of "blobs/..." or "manifests/..." in the repository. The caller frees it.
char *registry_url(const registry_t *registry, const char *format, ...) PRINTF_LIKE(2, 3);
// Fails unless the last status is 2xx: with ERR_IMAGE_NOT_FOUND for 401, 403 and 404.
bool registry_call(registry_t *registry, const fetch_t *fetch, answer_t *answer, err_t *err);
