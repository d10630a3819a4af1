// Listeners in the guest whose connections go to the host: LISTEN, LISTEN-UNIX and CLAIM.
#pragma once

#include "agent/call.h"

void reverse_listen(call_t *call, const char *operand);
void reverse_listen_unix(call_t *call, const char *operand);
void reverse_claim(call_t *call, const char *operand);
