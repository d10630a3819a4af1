#include "actors/api/tokens.h"

#include <czmq.h>
#include <openssl/crypto.h>

#include "base/sha256.h"

enum {
    INDEX_DIGITS = 16 // of a hash find the entry; the whole is then compared in constant time
};

typedef struct {
    sha256_t hash;
    grant_t grant;
    int64_t expires_us;
    void *place; // in the list
} entry_t;

struct tokens {
    zlistx_t *list; // oldest first
    zhashx_t *index;
};

static sha256_t index_of(sha256_t hash)
{
    hash.hex[INDEX_DIGITS] = '\0';
    return hash;
}

static void forget(tokens_t *self, entry_t *entry)
{
    zhashx_delete(self->index, index_of(entry->hash).hex);
    zlistx_delete(self->list, entry->place);
    free(entry);
}

tokens_t *tokens_new(void)
{
    tokens_t *self = xcalloc(1, sizeof *self);
    *self = (tokens_t){zlistx_new(), zhashx_new()};
    return self;
}

void tokens_destroy(tokens_t **tokens)
{
    tokens_t *self = *tokens;
    for (entry_t *entry; (entry = zlistx_first(self->list));)
        forget(self, entry);
    zlistx_destroy(&self->list);
    zhashx_destroy(&self->index);
    free_at(tokens);
}

static void make_room(tokens_t *self, const grant_t *grant, int64_t now_us)
{
    entry_t *oldest = NULL;
    size_t count = 0;
    for (entry_t *each = zlistx_first(self->list); each; each = zlistx_next(self->list)) {
        if (each->expires_us <= now_us)
            forget(self, each);
        else if (str_equal(each->grant.key, grant->key) &&
                 str_equal(each->grant.scope, grant->scope) && count++ == 0)
            oldest = each;
    }
    if (oldest && count >= TOKENS_PER_KEY)
        forget(self, oldest);
}

void tokens_admit(tokens_t *self, const msg_token_admit_t *token, int64_t now_us)
{
    entry_t *entry = xcalloc(1, sizeof *entry);
    snprintf(entry->hash.hex, sizeof entry->hash.hex, "%s", token->hash);
    snprintf(entry->grant.id, sizeof entry->grant.id, "%s", token->id);
    snprintf(entry->grant.key, sizeof entry->grant.key, "%s", token->key);
    snprintf(entry->grant.scope, sizeof entry->grant.scope, "%s", token->scope);
    entry->expires_us = token->expires_us;
    make_room(self, &entry->grant, now_us);
    entry->place = zlistx_add_end(self->list, entry);
    zhashx_update(self->index, index_of(entry->hash).hex, entry);
}

void tokens_purge(tokens_t *self, const char *key)
{
    for (entry_t *each = zlistx_first(self->list); each; each = zlistx_next(self->list))
        if (str_equal(each->grant.key, key))
            forget(self, each);
}

const grant_t *tokens_find(const tokens_t *self, const char *token, int64_t now_us)
{
    sha256_t hash = sha256_bytes(token, strlen(token));
    const entry_t *entry = zhashx_lookup(self->index, index_of(hash).hex);
    bool known = entry && CRYPTO_memcmp(entry->hash.hex, hash.hex, sizeof hash.hex) == 0;
    return known && now_us < entry->expires_us ? &entry->grant : NULL;
}
