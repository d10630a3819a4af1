#include "cli/secure.h"

#include "base/file.h"
#include "cli/output.h"
#include "proto/errors.h"

typedef struct held {
    struct held *next;
    char *name, *config_path, *url, *pin;
    pass_t *pass;
} held_t;

static held_t *passes;

static bool uses_tls(const client_server_t *server)
{
    return server->api_url && str_starts(server->api_url, "https://");
}

bool secure_check(const client_server_t *server, err_t *err)
{
    return uses_tls(server) || !client_server_is_secure(server) ||
           err_set(err,
                   "server '%s' is set up for secure mode, but has no https api_url\n"
                   "Run 'shed server update %s --refetch --https-port PORT'.",
                   server->name, server->name);
}

static bool save_token(const held_t *held, const bundle_t *bundle, err_t *err)
{
    autoconfig client_config_t *config = client_config_edit(held->config_path, err);
    if (!config)
        return false;
    const client_server_t *saved = client_config_server(config, held->name);
    // The name may have passed to another server meanwhile, which must not get this one's token.
    if (!saved || !str_equal(saved->api_url, held->url) ||
        !str_equal(saved->tls_cert_fingerprint, held->pin))
        return true;
    client_server_t renewed = *saved;
    renewed.control_token = (char *)bundle->token;
    renewed.token_expires_us = bundle->expires_us;
    client_config_update_server(config, held->name, &renewed);
    return client_config_save(config, err);
}

static void on_minted(void *held, const bundle_t *bundle)
{
    err_t err;
    if (!save_token(held, bundle, &err))
        out_verbose("The new token serves only this command: %s", err.text);
}

pass_t *secure_pass(const client_server_t *server)
{
    if (!uses_tls(server))
        return NULL;
    for (const held_t *each = passes; each; each = each->next)
        if (str_equal(each->name, server->name))
            return each->pass;
    held_t *held = xcalloc(1, sizeof *held);
    *held = (held_t){passes,
                     xstrdup(server->name),
                     xstrdup(server->config_path),
                     xstrdup(server->api_url),
                     xstrdup(server->tls_cert_fingerprint),
                     NULL};
    held->pass = pass_new(&(pass_spec_t){.ssh = {.host = server->host, .port = server->ssh_port},
                                         .scope = SCOPE_CONTROL,
                                         .kind = "cli",
                                         .token = server->control_token,
                                         .expires_us = server->token_expires_us,
                                         .on_minted = on_minted,
                                         .context = held});
    passes = held;
    return held->pass;
}

// The public key that the person should have added.
static char *suggest_key(void)
{
    autostrv strv_t keys = {0};
    openssh_default_keys(&keys);
    autofree char *own = path_expand(OWN_KEY_PATH);
    const char *path = keys.count ? keys.items[0] : path_exists(own) ? own : NULL;
    return path ? xasprintf("%s.pub", path) : xstrdup("see 'ssh-add -L'");
}

bool secure_explain(const client_server_t *server, http_outcome_t outcome, const char *cause,
                    err_t *err)
{
    const char *name = server->name ? server->name : server->host;
    if (outcome == HTTP_UNTRUSTED && !server->name)
        return err_code(err, ERR_FORBIDDEN,
                        "refusing %s: %s\nThis may not be the server that you meant.", name, cause);
    if (outcome == HTTP_UNTRUSTED)
        return err_code(err, ERR_FORBIDDEN,
                        "refusing server '%s': %s\nSomeone may be posing as it. If you know that "
                        "it has changed, run 'shed server update %s --refetch'.",
                        name, cause, name);
    autofree char *key = suggest_key();
    return err_code(err, ERR_UNAUTHORIZED,
                    "server '%s' gave no token: %s\nAdd your public key (%s) to its allowlist, "
                    "auth.ssh in server.yaml. A key with a passphrase must be in ssh-agent.",
                    name, cause, key);
}

bool secure_explain_refusal(const client_server_t *server, err_t *err)
{
    const char *name = server->name ? server->name : server->host;
    if (uses_tls(server))
        return err_code(err, ERR_UNAUTHORIZED,
                        "server '%s' refuses a token that SSH port %d has just minted\n"
                        "Check that this port and its api_url belong to one server.",
                        name, server->ssh_port);
    return err_code(err, ERR_UNAUTHORIZED,
                    "server '%s' is in secure mode now\n"
                    "Run 'shed server update %s --refetch --https-port PORT'.",
                    name, name);
}
