// The process that has a state directory to itself, and the actors that it runs.
#pragma once

#include <signal.h>

#include "actors/runtime/runtime.h"
#include "actors/vmm/vmm.h"

typedef struct {
    server_config_t *config;
    backends_t backends;
    sigset_t endings;
    int state_lock, instances_lock;
    strv_t manager_names;
    runtime_t *runtime;
} wiring_t;

#define autowiring __attribute__((cleanup(wiring_close)))

// Prepares the process, reads the config and takes the locks. Must come before any thread.
bool wiring_open(wiring_t *wiring, const char *config_path, err_t *err);
// Starts every actor. With `instead`, that one takes the place of all that face clients.
bool wiring_start(wiring_t *wiring, const actor_spec_t *instead, err_t *err);
// Waits for SIGINT or SIGTERM.
void wiring_wait(wiring_t *wiring);
void wiring_close(wiring_t *wiring);
