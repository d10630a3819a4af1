// Secure mode's tokens, and the exchange over SSH in which a client gets one.
#pragma once

#include <stdint.h>

#include "base/pin.h"

#define BOOTSTRAP_USER "_bootstrap"
// Neither includes the other.
#define SCOPE_CONTROL "control"
#define SCOPE_CREDENTIALS "credentials"

enum {
    TOKEN_LENGTH_MAX = 512
};

// What a client keeps of the server's answer.
typedef struct {
    char token[TOKEN_LENGTH_MAX + 1];
    int64_t expires_us; // on the server's clock; 0 if it did not say
    cert_pin_t pin;     // "" likewise
} bundle_t;

// Whether it is harmless in an HTTP header.
bool token_valid(const char *token);
// Reads the one line of JSON that a bootstrap prints.
bool bundle_parse(const char *line, bundle_t *bundle);
// Reads the command of a bootstrap, "[SCOPE [KIND]]". `*kind` is "" unless it is a known one.
bool bootstrap_parse_command(const char *command, const char **scope, const char **kind,
                             err_t *err);
