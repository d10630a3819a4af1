// Local ports whose connections are relayed to ports of one shed.
#pragma once

#include "cli/dial.h"
#include "proto/tunnel_config.h"

typedef struct forwards forwards_t;

// Told why a connection was dropped. The same cause is told once, until that port works again.
typedef void forward_trouble_fn(void *context, mapping_t mapping, const err_t *err);

// `dialer` is borrowed, and must be destroyed first.
forwards_t *forwards_new(struct ev_loop *loop, dialer_t *dialer, const char *shed,
                         forward_trouble_fn *on_trouble, void *context);
void forwards_destroy(forwards_t **forwards);

// Listens on 127.0.0.1, at any free port if `mapping->local` is 0, which is then filled in.
bool forwards_add(forwards_t *self, mapping_t *mapping, err_t *err);
// Stops listening. Open connections go on.
void forwards_remove(forwards_t *self, int local);
// Whether forwards_add() could listen on a port now.
bool forward_check_port(int local, err_t *err);
