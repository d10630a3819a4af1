// The background tunnels, as ~/.shed/tunnel-state.json lists them.
//
// A pid in that file may have passed to another program. So each of our tunnels also has a pid
// file (base/daemon.h), and a process is only ever signalled through that.
#pragma once

#include "base/json.h"

typedef struct {
    char *path;
    int lock;
    json_t *root;
    json_t *tunnels; // in `root`, by shed, without those whose process has ended
} tunnel_state_t;

#define autostate __attribute__((cleanup(tunnel_state_close)))

// A missing file is empty. With `edit` it stays locked until it is closed, and can be saved.
tunnel_state_t *tunnel_state_open(bool edit, err_t *err);
bool tunnel_state_save(const tunnel_state_t *state, err_t *err);
void tunnel_state_close(tunnel_state_t **state);

// Where a shed's tunnel has its pid file. The caller frees it.
char *tunnel_state_pid_file(const char *shed);
// Ends a listed tunnel, and saves the state without it.
bool tunnel_state_end(tunnel_state_t *state, const char *shed, err_t *err);
// Ends the tunnel, if there is one, of a shed that is no more running. A failure is a warning.
void tunnel_state_release(const char *server, const char *shed);
