// One client, served by one worker: its login, and the channels that it opens.
#pragma once

#include "actors/runtime/worker.h"
#include "actors/sshd/sshd.h"
#include "actors/sshd/transport.h"
#include "base/seats.h"

typedef struct connection connection_t;

// `fd` remains the caller's.
connection_t *connection_new(ssh_bind bind, int fd, const sshd_deadlines_t *deadlines, err_t *err);
const peer_t *connection_peer(const connection_t *connection);
// A worker's `run`, whose job is a connection.
void connection_run(actor_t *worker, void *job);
void connection_destroy(connection_t **connection);
