#include "cli/ssh.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "cli/cli.h"
#include "cli/known_hosts.h"
#include "cli/output.h"

enum {
    AGENT_TIMEOUT_MS = 2 * SECOND_MS,
    KEYGEN_TIMEOUT_MS = 10 * SECOND_MS,
};

static bool has_key_file(void)
{
    autostrv strv_t keys = {0};
    openssh_default_keys(&keys);
    return keys.count > 0;
}

// Desktops run an agent whether or not it holds a key.
static bool has_agent_key(void)
{
    err_t ignored;
    return !str_empty(getenv("SSH_AUTH_SOCK")) &&
           proc_run(&(proc_spec_t){.argv = STRINGS("ssh-add", "-l")},
                    &(proc_watch_t){.timeout_ms = AGENT_TIMEOUT_MS}, &ignored);
}

// The key appears whole or not at all, as another command may be about to use it.
static bool make_key(const char *path, err_t *err)
{
    autofree char *target = NULL;
    autoclose int lock = client_file_lock(path, &target, err);
    if (lock < 0 || path_exists(target))
        return lock >= 0;
    autofree char *draft = xasprintf("%s.tmp", target);
    autofree char *public_draft = xasprintf("%s.pub", draft);
    autofree char *public_key = xasprintf("%s.pub", target);
    proc_spec_t keygen = {
        .argv = STRINGS("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "shed", "-f", draft)};
    bool made = tree_remove(draft, err) &&
                proc_run(&keygen, &(proc_watch_t){.timeout_ms = KEYGEN_TIMEOUT_MS}, err) &&
                file_sync(draft, err) && file_rename(public_draft, public_key, err) &&
                file_rename(draft, target, err);
    tree_remove(draft, &(err_t){0});
    tree_remove(public_draft, &(err_t){0});
    return made;
}

bool ssh_identity(bool make, char **path, err_t *err)
{
    autofree char *own = cli_path(OWN_KEY_PATH, err);
    *path = NULL;
    if (!own)
        return false;
    if (has_key_file() || (!path_exists(own) && (!make || has_agent_key())))
        return true;
    if (!path_exists(own) && !make_key(own, err))
        return false;
    *path = xstrdup(own);
    return true;
}

// A Go server in open mode takes any key, but does want one.
void ssh_provide_identity(void)
{
    autofree char *path = NULL;
    err_t err;
    if (!ssh_identity(true, &path, &err))
        out_verbose("Logging in without a key: %s", err.text);
}

static bool check_pin(const client_server_t *server, err_t *err)
{
    autofree char *path = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *label = known_hosts_label(server->host, server->ssh_port);
    pin_t pin;
    return path && known_hosts_find(path, label, NULL, &pin, err) &&
           (pin != PIN_NONE || err_set(err,
                                       "%s has no host key for server '%s'\n"
                                       "Pin it again: 'shed server update %s --refetch'.",
                                       path, server->name, server->name));
}

bool ssh_command(const client_server_t *server, const char *shed, bool terminal, strv_t *argv,
                 err_t *err)
{
    const char *verbose = out_verbosity() > 1 && !out_is_json() ? "-v" : NULL;
    if (!check_pin(server, err))
        return false;
    ssh_provide_identity();
    return openssh_command(&(ssh_target_t){.host = server->host, .port = server->ssh_port}, shed,
                           STRINGS(terminal ? "-t" : "-T", verbose), argv, err);
}

bool ssh_become(const strv_t *argv, err_t *err)
{
    autobuf buf_t shown = {0};
    for (size_t i = 0; i < argv->count && out_verbosity() > 0; i++) {
        autofree char *word = text_shell_quote(argv->items[i]);
        buf_printf(&shown, " %s", word);
    }
    out_verbose("Running:%s", buf_data(&shown));
    execvp(argv->items[0], (char *const *)strv_view(argv));
    if (errno == ENOENT)
        return err_set(err, "cannot find ssh; install the OpenSSH client (openssh-client)");
    return err_errno(err, "cannot run ssh");
}
