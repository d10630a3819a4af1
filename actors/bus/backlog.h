// The messages that wait for one listener. Each shed's stay in order, and the sheds take turns.
#pragma once

#include "proto/message.h"

#define BACKLOG_SHED_MAX (8 * MIB)
#define BACKLOG_MAX (32 * MIB)

typedef struct backlog backlog_t;

backlog_t *backlog_new(void);
void backlog_destroy(backlog_t **backlog);

// Takes ownership of a received bus_message.
void backlog_push(backlog_t *backlog, msg_t **msg);
// These two give up a message, or NULL.

// The next to deliver.
msg_t *backlog_pop(backlog_t *backlog);
// While a bound is passed, the newest of the shed that has the most waiting.
msg_t *backlog_pop_excess(backlog_t *backlog);
