// Decides whether a shed may have what it asks for, by policy or by asking a person.
#pragma once

#include "extensions/credentials/host/call.h"

// `wish` completes "Allow shed 'x' to ...?". Anything but a clear yes is a no, and `err` says why.
bool approval_ask(call_t *call, const approval_t *approval, const char *wish, err_t *err);
