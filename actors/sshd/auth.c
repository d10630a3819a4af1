#include "actors/sshd/auth.h"

#include "base/log.h"

// The replacements are callbacks, and with those no reply on the connection can be deferred.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

enum {
    ATTEMPTS_AHEAD_MAX = 32, // sent without waiting for an answer
    PROBES_MAX = 100,        // offers of a good key that the client does not go on to sign with
};

struct auth {
    login_t *login;
    void (*on_login)(void *context);
    void *context;
    zlist_t *attempts; // to be answered in order
    ask_t *ask;        // about the first; once that is admitted, for as long as its key is good
    char *user, *key;
    int refusals, probes;
    bool asked_methods, exhausted;
};

static const endpoint_t *client_of(const auth_t *self)
{
    return transport_client(self->login->transport);
}

static char *fingerprint_of(ssh_key key)
{
    unsigned char *hash = NULL;
    size_t length;
    if (!key || ssh_get_publickey_hash(key, SSH_PUBLICKEY_HASH_SHA256, &hash, &length) != SSH_OK)
        return NULL;
    char *text = ssh_get_fingerprint_hash(SSH_PUBLICKEY_HASH_SHA256, hash, length);
    ssh_clean_pubkey_hash(&hash);
    return text;
}

static void give_up(auth_t *self, const char *reason)
{
    self->exhausted = true;
    transport_end(self->login->transport, reason);
}

bool auth_exhausted(const auth_t *self)
{
    return self->exhausted;
}

const char *auth_offered(const auth_t *self)
{
    return self->key;
}

// Each of these three answers the first attempt.

static void admit(auth_t *self)
{
    ssh_message attempt = zlist_pop(self->attempts);
    self->login->shed = self->user = xstrdup(ssh_message_auth_user(attempt));
    self->login->identity = self->key;
    ssh_message_auth_reply_success(attempt, 0);
    ssh_message_free(attempt);
    self->on_login(self->context);
}

static void ask_for_proof(auth_t *self)
{
    ssh_message attempt = zlist_pop(self->attempts);
    if (++self->probes > PROBES_MAX)
        give_up(self, "too many attempts to log in");
    else
        ssh_message_auth_reply_pk_ok_simple(attempt);
    ssh_message_free(attempt);
}

static void refuse(auth_t *self)
{
    ssh_message attempt = zlist_pop(self->attempts);
    if (++self->refusals >= actor_config(self->login->worker)->auth.max_tries) {
        give_up(self, "too many failed attempts to log in");
    } else {
        ssh_message_auth_set_methods(attempt, SSH_AUTH_METHOD_PUBLICKEY);
        ssh_message_reply_default(attempt);
    }
    ssh_message_free(attempt);
}

static void advance(auth_t *self);

static void on_admitted(void *context, UNUSED msg_t *progress)
{
    auth_t *self = context;
    admit(self);
    transport_wake(self->login->transport);
}

static void on_judged(void *context, msg_t *reply, const err_t *err)
{
    auth_t *self = context;
    self->ask = NULL;
    if (self->user) {
        transport_end(self->login->transport, err->text);
        return;
    }
    if (reply) {
        ask_for_proof(self);
    } else {
        log_info("refused the key %s from %s: %s", self->key, client_of(self)->address, err->text);
        refuse(self);
    }
    advance(self);
    transport_wake(self->login->transport);
}

static void judge_key(auth_t *self, ssh_message attempt, bool checked)
{
    enum ssh_publickey_state_e state = ssh_message_auth_publickey_state(attempt);
    bool proven = state == SSH_PUBLICKEY_STATE_VALID;
    free(self->key);
    self->key = fingerprint_of(ssh_message_auth_pubkey(attempt));
    if (!self->key || (!proven && state != SSH_PUBLICKEY_STATE_NONE)) {
        refuse(self);
    } else if (checked) {
        self->ask = actor_ask(
            self->login->worker, ACTOR_AUTH,
            MSG(key_check, .key = self->key, .client = client_of(self)->address, .proven = proven),
            TIMEOUT_NEVER_MS, on_judged, self);
        ask_on_progress(self->ask, on_admitted);
    } else if (proven) {
        admit(self);
    } else {
        ask_for_proof(self);
    }
}

static void judge(auth_t *self, ssh_message attempt)
{
    const auth_config_t *config = &actor_config(self->login->worker)->auth;
    int method = ssh_message_auth_user(attempt) ? ssh_message_subtype(attempt) : 0;
    if (method == SSH_AUTH_METHOD_PUBLICKEY) {
        judge_key(self, attempt, config->checks_keys);
    } else if (method == SSH_AUTH_METHOD_NONE && !config->checks_keys) {
        free_at(&self->key);
        admit(self);
    } else {
        // Every client begins with "none", to learn the methods, so the first is free.
        self->refusals -= method == SSH_AUTH_METHOD_NONE && !self->asked_methods;
        self->asked_methods = true;
        refuse(self);
    }
}

static void advance(auth_t *self)
{
    while (!self->ask && !self->user && zlist_size(self->attempts) > 0 &&
           !transport_ended(self->login->transport))
        judge(self, zlist_head(self->attempts));
}

void auth_take(auth_t *self, ssh_message attempt)
{
    // Attempts that were sent ahead must not change who is logged in.
    if (self->user) {
        ssh_message_free(attempt);
        return;
    }
    zlist_append(self->attempts, attempt);
    if (zlist_size(self->attempts) > ATTEMPTS_AHEAD_MAX)
        give_up(self, "too many attempts to log in at once");
    advance(self);
}

auth_t *auth_new(login_t *login, void (*on_login)(void *context), void *context)
{
    auth_t *self = xcalloc(1, sizeof *self);
    *self = (auth_t){login, on_login, context, .attempts = zlist_new()};
    return self;
}

void auth_destroy(auth_t **auth)
{
    auth_t *self = *auth;
    ask_cancel(&self->ask);
    for (ssh_message attempt; (attempt = zlist_pop(self->attempts));)
        ssh_message_free(attempt);
    zlist_destroy(&self->attempts);
    free(self->user);
    free(self->key);
    free_at(auth);
}
