// The WWW-Authenticate header with which a registry asks for a login.
#pragma once

// The value of NAME=VALUE or NAME="VALUE" in a challenge, or NULL. The caller frees it.
char *challenge_value(const char *challenge, const char *name);
