// Requests to shed-host-agent, from any thread. A program asks on one namespace.
#pragma once

#include "base/args.h"
#include "extensions/credentials/wire/payloads.h"

// The codes of an err_t.
enum {
    ASK_UNANSWERED = 1,
    ASK_GARBLED,
    ASK_REFUSED,   // the host gives this shed nothing of the kind
    ASK_NOT_FOUND, // it has no login for that registry
    ASK_FAILED,
};

// A NULL `url` is the SDK's default.
bool ask_open(const char *namespace, const char *url, err_t *err);
// The same for a daemon, which also keeps NAMESPACE.status up to date.
bool ask_open_daemon(const char *namespace, const args_t *args, err_t *err);
// The response's payload, unless that is an error. It waits for a person, but not for an absent
// host.
json_t *ask_host(const json_t *request, err_t *err);
