// One request of one shed, which has a thread of its own, and what is decided about it.
#pragma once

#include "extensions/credentials/host/config.h"
#include "extensions/credentials/wire/payloads.h"

typedef struct {
    const config_t *config;
    // `server` is our name for it, and `shed` is that server's word. All else is the guest's.
    const char *server, *shed, *namespace, *operation;
    const json_t *request;
    json_t *record; // for the audit log, which gets it if it has a "result"
} call_t;

// Returns the response's payload.
typedef json_t *operation_fn(call_t *call);

typedef struct {
    const char *name;
    operation_fn *run;
} operation_t;

// A namespace's operations, up to one without a name.
typedef struct {
    const char *namespace;
    const operation_t *operations;
} provider_t;

// Sets a field of the audit record.
void call_note(call_t *call, const char *key, const char *format, ...) PRINTF_LIKE(3, 4);
// Each of these gives the payload to return.
json_t *call_succeed(call_t *call, json_t *payload);
// The guest gets `code` and `text`. `reason`, which may be NULL, stays on the host.
json_t *call_fail(call_t *call, const char *result, const char *code, const char *text,
                  const char *reason);
// An error that is no decision, and so is not audited.
json_t *payload_error(const char *code, const char *text);

// "SERVER/SHED". The caller frees it.
char *call_owner(const call_t *call);

// Makes every wait for a person, a helper or STS give up.
void calls_cancel(void);
bool calls_cancelled(void *unused);
