// A login is an open key_check request, which fails when its key is removed. A token goes to its
// client, and only its hash to the API actor. That actor hears of a removal after every token that
// was minted before it, so none can outlast its key.
#include "actors/auth/auth.h"

#include <openssl/evp.h>
#include <openssl/rand.h>

#include "actors/auth/allowlist.h"
#include "actors/auth/certificate.h"
#include "base/json.h"
#include "base/log.h"
#include "base/sha256.h"

enum {
    TOKEN_RANDOM_BYTES = 24
};

typedef struct {
    actor_t *actor;
    allowlist_t *allowlist;
    cert_pin_t pin;
    zlistx_t *logins;
} auth_t;

typedef struct {
    auth_t *auth;
    void *place; // in the list
    request_t *request;
} login_t;

typedef struct {
    request_t *request;
    json_t *bundle;
} minting_t;

static void end_login(void *context)
{
    login_t *login = context;
    request_fail(login->request, ERR_UNAUTHORIZED, "your key is no longer authorized");
    zlistx_delete(login->auth->logins, login->place);
    free(login);
}

static void on_key_removed(void *context, const char *key)
{
    auth_t *self = context;
    if (!actor_config(self->actor)->auth.secure)
        return;
    log_info("the key %s has been removed; ending its tokens and connections", key);
    actor_tell(
        self->actor, ACTOR_AUDIT,
        MSG(audit, .via = "allowlist", .action = "key.remove", .target = key, .result = AUDIT_OK));
    actor_tell(self->actor, ACTOR_API, MSG(key_removed, .key = key));
    for (login_t *login = zlistx_first(self->logins); login; login = zlistx_next(self->logins))
        if (str_equal(MSG_AS(key_check, request_message(login->request))->key, key))
            end_login(login);
}

static void on_key_check(auth_t *self, request_t *request, const msg_key_check_t *check)
{
    bool listed = allowlist_has(self->allowlist, check->key);
    if (!listed && actor_config(self->actor)->auth.secure) {
        request_fail(request, ERR_UNAUTHORIZED, "key not authorized");
        return;
    }
    if (!check->proven) {
        request_reply(request, MSG(ok));
        return;
    }
    if (!listed)
        log_warn("the key %s from %s is not on the allowlist; secure mode would refuse it",
                 check->key, check->client);
    login_t *login = xcalloc(1, sizeof *login);
    *login = (login_t){self, zlistx_add_end(self->logins, login), request};
    request_on_cancel(request, end_login, login);
    request_progress(request, MSG(ok));
}

static void draw(void *bytes, int length)
{
    if (RAND_bytes(bytes, length) != 1)
        abort();
}

static char *make_token(const char *scope)
{
    unsigned char secret[TOKEN_RANDOM_BYTES], text[2 * TOKEN_RANDOM_BYTES];
    draw(secret, sizeof secret);
    EVP_EncodeBlock(text, secret, sizeof secret);
    for (unsigned char *at = text; *at; at++)
        *at = *at == '+' ? '-' : *at == '/' ? '_' : *at;
    return xasprintf("shed_%s_%s", scope, text);
}

static void on_admitted(void *context, msg_t *reply, const err_t *err)
{
    autofree minting_t *minting = context;
    if (reply)
        request_reply(minting->request, MSG(token_bundle, .bundle = minting->bundle));
    else
        request_error(minting->request, err);
    json_decref(minting->bundle);
}

static void on_mint(auth_t *self, request_t *request, const msg_token_mint_t *mint)
{
    if (!allowlist_has(self->allowlist, mint->key)) {
        request_fail(request, ERR_UNAUTHORIZED, "key not authorized");
        return;
    }
    const server_config_t *config = actor_config(self->actor);
    // Clients are told whole seconds.
    int64_t until_ms = clock_wall_us() / 1000 + config->auth.token_ttl_ms + SECOND_MS - 1;
    int64_t expires_us = (until_ms - until_ms % SECOND_MS) * 1000;
    uint64_t number;
    draw(&number, sizeof number);
    autofree char *id = xasprintf("%016" PRIx64, number), *token = make_token(mint->scope);
    minting_t *minting = xcalloc(1, sizeof *minting);
    minting->request = request;
    minting->bundle = json_pack("{s:i,s:i,s:s,s:s,s:s,s:s,s:s}", "http_port", config->http_port,
                                "https_port", config->https_port, "tls_cert_fingerprint",
                                self->pin.text, "token", token, "scope", mint->scope, "token_id",
                                id, "expires_at", timestamp_format(expires_us).text);
    autojson json_t *detail = json_pack("{s:s}", "scope", mint->scope);
    json_put_string(detail, "kind", mint->kind);
    actor_tell(self->actor, ACTOR_AUDIT,
               MSG(audit, .via = "ssh", .peer = mint->client, .identity = mint->key,
                   .action = "token.mint", .target = id, .detail = detail, .result = AUDIT_OK));
    sha256_t hash = sha256_bytes(token, strlen(token));
    actor_ask(self->actor, ACTOR_API,
              MSG(token_admit, .hash = hash.hex, .id = id, .key = mint->key, .scope = mint->scope,
                  .expires_us = expires_us),
              TIMEOUT_QUICK_MS, on_admitted, minting);
}

static bool handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(key_check, on_key_check);
        ON(token_mint, on_mint);
    default:
        return false;
    }
}

static void destroy(void *state)
{
    auth_t *self = state;
    for (login_t *login; (login = zlistx_first(self->logins));)
        end_login(login);
    zlistx_destroy(&self->logins);
    allowlist_destroy(&self->allowlist);
    free(self);
}

static void *create(actor_t *actor, UNUSED const void *arguments, err_t *err)
{
    const server_config_t *config = actor_config(actor);
    auth_t *self = xcalloc(1, sizeof *self);
    *self = (auth_t){.actor = actor, .logins = zlistx_new()};
    self->allowlist = allowlist_new(actor, on_key_removed, self, err);
    if (!self->allowlist || (config->auth.secure && !certificate_ensure(config, &self->pin, err))) {
        destroy(self);
        return NULL;
    }
    if (config->auth.secure)
        log_info("the TLS certificate has the fingerprint %s", self->pin.text);
    return self;
}

const actor_class_t auth_actor = {.create = create, .handle = handle, .destroy = destroy};
