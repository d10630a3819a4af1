// The SSH actor between a libssh client and an agent, both played by the test.
//
// "sheds" and "edge" are stand-ins. They know the sheds "web" (running), "asleep" (reports progress
// twice, and lands in /home/shed/app) and "stuck" (reports progress, and never answers).
// On the proxy port, "CONNECT 1" and "CLAIM 0" fail, and every LISTEN gets port 4000.
#pragma once

#include <libssh/libssh.h>

#include "actors/sshd/sshd.h"
#include "proto/agentproto.h"
#include "tests/unit/unit.h"

enum {
    RIG_LOGIN_TRIES = 10
};

typedef struct {
    int fd;
    buf_t in;
    exec_request_t request;
} agent_t;

typedef struct {
    char out[256], errors[256]; // the start of each
    size_t out_length;
    int status;
} outcome_t;

// Fixtures for a whole group.
int rig_start(void **state);
int rig_start_with(const sshd_deadlines_t *deadlines);
int rig_end(void **state);
int rig_port(void);

// Exchanges keys, but does not log in.
ssh_session client_connect(const char *user);
ssh_session client_login(const char *user);
ssh_channel client_open(ssh_session client);
// Reads until the server closes the channel.
outcome_t client_collect(ssh_channel channel);
// Returns once the server has dealt with all that was sent before.
void client_sync(ssh_session client);

// Takes the next stream that the edge opened, and its ExecRequest.
agent_t agent_accept(void);
// Takes the next stream to the proxy port, which must have been opened with `command`.
agent_t agent_accept_proxy(const char *command);
// Whether a stream waits to be taken.
bool agent_is_called(void);
// The next frame, valid until the one after. Its type is 0 once the stream is closed.
frame_t agent_receive(agent_t *agent);
void agent_send(agent_t *agent, frame_type_t type, const char *text);
void agent_close(agent_t *agent);
