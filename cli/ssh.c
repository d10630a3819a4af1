#include "cli/ssh.h"

#include <errno.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/text.h"
#include "cli/cli.h"
#include "cli/known_hosts.h"
#include "cli/output.h"

#define OWN_KEY_PATH "~/.shed/id_ed25519"

enum {
    AGENT_TIMEOUT_MS = 2 * SECOND_MS,
    KEYGEN_TIMEOUT_MS = 10 * SECOND_MS,
};

// The user's ssh config still supplies keys, ciphers and keep-alives. But what it says about the
// server's host name, or about every host, was written with other logins in mind.
static const char *const fixed_options[] = {
    // An older ssh lacks some of these. The user's own IgnoreUnknown is displaced, hence all.
    "IgnoreUnknown=*",
    // The pin alone decides who the server is.
    "StrictHostKeyChecking=yes",
    "GlobalKnownHostsFile=/dev/null",
    "KnownHostsCommand=none",
    "NoHostAuthenticationForLocalhost=no",
    "VerifyHostKeyDNS=no",
    "UpdateHostKeys=no",
    "CheckHostIP=no",
    "HostKeyAlgorithms=+ssh-ed25519",
    // Go where the API's requests go.
    "CanonicalizeHostname=no",
    "ProxyCommand=none",
    "AddressFamily=any",
    "ConnectTimeout=15",
    // A master shared by host and port would lead into another shed.
    "ControlMaster=no",
    "ControlPath=none",
    // Run the command that was asked for, here and now.
    "RemoteCommand=none",
    "SessionType=default",
    "StdinNull=no",
    "ForkAfterAuthentication=no",
    "PermitLocalCommand=no",
    "PubkeyAuthentication=yes",
    "PreferredAuthentications=publickey",
    "LogLevel=ERROR",
    // A guest is given nothing of this machine's.
    "ClearAllForwardings=yes",
    "ForwardAgent=no",
    "ForwardX11=no",
    "Tunnel=no",
};

// ssh splits an option's value at spaces, and expands %-tokens and ${VARIABLES} in a path.
char *ssh_path_word(const char *path, err_t *err)
{
    autofree char *absolute = path_absolute(path);
    if (strstr(absolute, "${") || strchr(absolute, '\n')) {
        err_set(err, "ssh cannot be given the path %s: it holds '${' or a line break", path);
        return NULL;
    }
    autobuf buf_t quoted = {0};
    for (const char *at = absolute; *at; at++) {
        if (strchr("%\"\\", *at))
            buf_puts(&quoted, *at == '%' ? "%" : "\\");
        buf_append(&quoted, at, 1);
    }
    return xasprintf("\"%s\"", buf_data(&quoted));
}

static bool add_path_option(strv_t *argv, const char *option, const char *path, err_t *err)
{
    autofree char *word = ssh_path_word(path, err);
    if (word)
        strv_addf(argv, "-o%s=%s", option, word);
    return word;
}

static bool has_key_file(void)
{
    // ssh looks in the account's home directory, whatever HOME says.
    const struct passwd *account = getpwuid(getuid());
    const char *const *name = STRINGS("ed25519", "ecdsa", "rsa", "ed25519_sk", "ecdsa_sk");
    for (; account && *name; name++) {
        autofree char *path = xasprintf("%s/.ssh/id_%s", account->pw_dir, *name);
        if (access(path, R_OK) == 0)
            return true;
    }
    return false;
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
    return tree_remove(draft, err) &&
           proc_run(&keygen, &(proc_watch_t){.timeout_ms = KEYGEN_TIMEOUT_MS}, err) &&
           file_sync(draft, err) && file_rename(public_draft, public_key, err) &&
           file_rename(draft, target, err);
}

// A Go server in open mode takes any key, but does want one.
bool ssh_identity(bool make, char **path, err_t *err)
{
    autofree char *own = cli_path(OWN_KEY_PATH, err);
    *path = NULL;
    if (!own)
        return false;
    if (has_key_file() || (!path_exists(own) && (!make || has_agent_key())))
        return true;
    if (path_exists(own) || make_key(own, err))
        *path = xstrdup(own);
    else
        out_verbose("Logging in without a key: %s", err->text);
    return true;
}

static bool add_identity(strv_t *argv, err_t *err)
{
    autofree char *path = NULL;
    return ssh_identity(true, &path, err) &&
           (!path || add_path_option(argv, "IdentityFile", path, err));
}

static bool add_pin(strv_t *argv, const client_server_t *server, err_t *err)
{
    autofree char *path = cli_path(KNOWN_HOSTS_PATH, err);
    autofree char *label = known_hosts_label(server->host, server->ssh_port);
    pin_t pin;
    if (!path || !known_hosts_find(path, label, NULL, &pin, err))
        return false;
    if (pin == PIN_NONE)
        return err_set(err,
                       "%s has no host key for server '%s'\nPin it again: 'shed server remove %s', "
                       "then 'shed server add %s --port %d --name %s'.",
                       path, server->name, server->name, server->host, server->http_port,
                       server->name);
    strv_addf(argv, "-oHostKeyAlias=%s", label);
    return add_path_option(argv, "UserKnownHostsFile", path, err);
}

bool ssh_command(const client_server_t *server, const char *shed, bool terminal, strv_t *argv,
                 err_t *err)
{
    strv_extend(argv, STRINGS("ssh", terminal ? "-t" : "-T"));
    for (size_t i = 0; i < ARRAY_LEN(fixed_options); i++)
        strv_addf(argv, "-o%s", fixed_options[i]);
    if (!add_pin(argv, server, err) || !add_identity(argv, err))
        return false;
    if (out_verbosity() > 1 && !out_is_json())
        strv_add(argv, "-v");
    strv_addf(argv, "-oHostName=%s", server->host);
    strv_add(argv, "-p");
    strv_addf(argv, "%d", server->ssh_port);
    strv_extend(argv, STRINGS("-l", shed, "--", server->host));
    return true;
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
