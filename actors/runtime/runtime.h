// Starts and ends a set of actors, with the monitor and the watchdog beside them.
#pragma once

#include "actors/runtime/actor.h"

// In the state directory, the monitor's socket.
#define MONITOR_SOCKET "monitor.sock"

typedef struct runtime runtime_t;

typedef struct {
    const char *name;
    const actor_class_t *class;
    const void *arguments; // read-only, and must outlive the runtime
} actor_spec_t;

// Starts the actors in order. They are ended in reverse, so list first those that others need.
runtime_t *runtime_new(const server_config_t *config, const actor_spec_t *actors, size_t count,
                       err_t *err);
void runtime_destroy(runtime_t **runtime);
