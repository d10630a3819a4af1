// The SSH agent protocol (draft-ietf-sshm-ssh-agent): each message is a string whose first byte is
// its type.
#pragma once

#include "extensions/credentials/wire/payloads.h"

enum {
    SSH_AGENT_FAILURE = 5,
    SSH_AGENT_LIST = 11,
    SSH_AGENT_KEYS = 12,
    SSH_AGENT_SIGN = 13,
    SSH_AGENT_SIGNATURE = 14,

    SSH_FLAG_RSA_SHA256 = 2,
    SSH_FLAG_RSA_SHA512 = 4,
    SSH_AGENT_MESSAGE_MAX = 256 * 1024, // as in OpenSSH
};

void ssh_put_byte(buf_t *out, uint8_t value);
void ssh_put_number(buf_t *out, uint32_t value);
void ssh_put_string(buf_t *out, span_t value);

// Each takes from the front of `in`, or returns false if too little is there.
bool ssh_take_byte(span_t *in, uint8_t *value);
bool ssh_take_number(span_t *in, uint32_t *value);
bool ssh_take_string(span_t *in, span_t *value);

// One message on a socket, by a deadline on the steady clock; 0 is none. errno tells what failed.
bool ssh_agent_send(int fd, span_t message, int64_t deadline_ms);
bool ssh_agent_receive(int fd, buf_t *message, int64_t deadline_ms);
