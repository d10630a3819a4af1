#include "actors/sshd/bootstrap.h"

#include "base/json.h"
#include "proto/token.h"

// The replacements are callbacks, and with those no reply on the connection can be deferred.
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

typedef struct {
    const login_t *login;
    pump_t *pump;
    ask_t *ask;
    bool started;
} minting_t;

static void finish(minting_t *self, bool failed, const char *line)
{
    buf_printf(pump_to_client(self->pump, failed), "%s\n", line);
    pump_finish(self->pump, failed ? EXIT_FAILURE : EXIT_SUCCESS);
    transport_wake(self->login->transport);
}

static void on_minted(void *context, msg_t *reply, const err_t *err)
{
    minting_t *self = context;
    self->ask = NULL;
    autofree char *line = reply ? json_line(MSG_AS(token_bundle, reply)->bundle)
                                : xasprintf("bootstrap: %s", err->text);
    finish(self, !reply, line);
}

static void start(minting_t *self, const char *command)
{
    const char *scope, *kind;
    err_t err;
    // Clients match this text exactly.
    if (!actor_config(self->login->worker)->auth.secure)
        finish(self, true, "bootstrap requires auth.ssh.mode: enforce");
    else if (!bootstrap_parse_command(command, &scope, &kind, &err))
        finish(self, true, err.text);
    else
        self->ask = actor_ask(self->login->worker, ACTOR_AUTH,
                              MSG(token_mint, .key = self->login->identity,
                                  .client = transport_client(self->login->transport)->address,
                                  .scope = scope, .kind = kind),
                              TIMEOUT_QUICK_MS, on_minted, self);
}

static bool on_request(void *owner, ssh_message request)
{
    minting_t *self = owner;
    int type = ssh_message_subtype(request);
    if (self->started || (type != SSH_CHANNEL_REQUEST_EXEC && type != SSH_CHANNEL_REQUEST_SHELL))
        return false;
    self->started = true;
    start(self,
          type == SSH_CHANNEL_REQUEST_EXEC ? ssh_message_channel_request_command(request) : "");
    return true;
}

static void step(void *owner)
{
    minting_t *self = owner;
    if (!pump_abandoned(self->pump))
        return;
    ask_cancel(&self->ask);
    pump_finish(self->pump, PUMP_NO_STATUS);
    transport_wake(self->login->transport);
}

static void destroy(void *owner)
{
    minting_t *self = owner;
    ask_cancel(&self->ask);
    free(self);
}

pump_t *bootstrap_open(const login_t *login, ssh_channel channel)
{
    static const pump_class_t class = {.step = step, .destroy = destroy, .request = on_request};
    minting_t *self = xcalloc(1, sizeof *self);
    self->login = login;
    self->pump = pump_new(login->transport, &class, self);
    pump_bind(self->pump, channel);
    return self->pump;
}
