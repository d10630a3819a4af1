// A running tunnel: its forwards, kept in step with its shed for as long as that runs.
#pragma once

#include "proto/client_config.h"
#include "proto/tunnel_config.h"

typedef struct {
    const client_server_t *server;
    const char *shed;
    mappings_t mappings;
    bool automatic; // also forward whatever the shed listens on

    // It listens on all of `mappings`.
    void (*on_ready)(void *context);
    // Its ports are now these. May be NULL.
    void (*on_change)(void *context, const mappings_t *all);
    void (*on_news)(void *context, bool warning, const char *text);
    void *context;
} tunnel_spec_t;

// Runs until a signal ends it, which is success, or the shed has stopped. It waits out a server
// that does not answer.
bool tunnel_run(const tunnel_spec_t *spec, err_t *err);
