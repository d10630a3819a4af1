// HTTP posts to the agent, over connections that are kept open. Safe to use from several threads.
//
// It needs neither libcurl nor a resolver, so a program that uses it can be fully static.
#pragma once

#include <stdint.h>

#include "extensions/sdk/error.h"

typedef struct agent_link agent_link_t;

agent_link_t *agent_link_new(const char *url, shed_error_t **error);
void agent_link_destroy(agent_link_t **link);

// Posts `body` once, and adds the response's body to `answer`. Any status but `wanted` is an error.
bool agent_link_post(agent_link_t *link, const char *body, int wanted, int64_t timeout_ms,
                     buf_t *answer, shed_error_t **error);
