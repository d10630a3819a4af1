// Secure mode's check of each request, made on its headers alone, and what a removed key loses.
#include "actors/api/httpd.h"

#include "actors/api/routes.h"
#include "proto/token.h"

#define BEARER "Bearer "

static const char *scope_for(route_need_t need)
{
    return need == NEEDS_CONTROL       ? SCOPE_CONTROL
           : need == NEEDS_CREDENTIALS ? SCOPE_CREDENTIALS
                                       : NULL;
}

// Without a token nobody learns which routes exist.
static route_need_t need_of(const char *method, const char *url)
{
    autostrv strv_t parameters = {0};
    autobuf buf_t allowed = {0};
    const route_t *route = routes_match(method, url, &parameters, &allowed);
    return route ? route->need : NEEDS_EITHER;
}

static void refuse(exchange_t *self, const char *why)
{
    exchange_fail(self, ERR_UNAUTHORIZED,
                  "%s; get one with: ssh -p %d " BOOTSTRAP_USER "@HOST SCOPE", why,
                  exchange_config(self)->ssh_port);
    MHD_add_response_header(self->response, "WWW-Authenticate", "Bearer");
}

static void identify(exchange_t *self)
{
    const char *header = exchange_header(self, "Authorization");
    const grant_t *grant =
        header && str_starts(header, BEARER)
            ? tokens_find(self->httpd->tokens, header + strlen(BEARER), clock_wall_us())
            : NULL;
    if (!grant)
        return;
    self->caller = *grant;
    autofree char *identity = xasprintf("token %s of %s", grant->id, grant->key);
    exchange_identify(self, identity);
}

bool gate_admit(exchange_t *self, const char *method, const char *url)
{
    if (!exchange_config(self)->auth.secure)
        return true;
    identify(self);
    route_need_t need = need_of(method, url);
    const char *wanted = scope_for(need), *held = self->caller.scope;
    // A stale token is no obstacle on an open route, unless its holder asks to be told.
    autofree char *auth = need == NEEDS_NOTHING ? exchange_query(self, "auth") : NULL;
    if (!*held && (need != NEEDS_NOTHING || str_equal(auth, "required")))
        refuse(self,
               exchange_header(self, "Authorization")
                   ? "the token is unknown or has expired"
                   : "this server is in secure mode, and needs 'Authorization: Bearer TOKEN'");
    else if (wanted && !str_equal(held, wanted))
        exchange_fail(self, ERR_FORBIDDEN, "this route needs a token of scope '%s', not '%s'",
                      wanted, held);
    return *held && !self->response;
}

static void on_token(httpd_t *self, request_t *request, const msg_token_admit_t *token)
{
    tokens_admit(self->tokens, token, clock_wall_us());
    request_reply(request, MSG(ok));
}

static void on_key_removed(httpd_t *self, UNUSED request_t *request,
                           const msg_key_removed_t *removed)
{
    tokens_purge(self->tokens, removed->key);
    for (exchange_t *each = zlistx_first(self->exchanges); each;
         each = zlistx_next(self->exchanges)) {
        if (!str_equal(each->caller.key, removed->key) || each->handed_over)
            continue;
        shutdown(exchange_socket(each), SHUT_RDWR);
        exchange_abandon(each);
    }
    // Coming from here, it follows every tunnel that the key has opened.
    actor_tell(self->actor, ACTOR_TUNNEL, &removed->head);
}

bool gate_handle(void *self, request_t *request, msg_t *msg)
{
    switch (msg->type) {
        ON(token_admit, on_token);
        ON(key_removed, on_key_removed);
    default:
        return false;
    }
}
