// The tokens that are good, by their hashes. They are kept in memory only.
#pragma once

#include "proto/message.h"

enum {
    TOKENS_PER_KEY = 1024 // of each scope; a further one displaces the oldest
};

// What a token stands for. None of it is secret.
typedef struct {
    char id[24], key[64], scope[16];
} grant_t;

typedef struct tokens tokens_t;

tokens_t *tokens_new(void);
void tokens_destroy(tokens_t **tokens);
void tokens_admit(tokens_t *tokens, const msg_token_admit_t *token, int64_t now_us);
void tokens_purge(tokens_t *tokens, const char *key);
// NULL if it is unknown or has expired. The result lasts until the next change.
const grant_t *tokens_find(const tokens_t *tokens, const char *token, int64_t now_us);
