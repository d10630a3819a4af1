#include "base/openssh.h"

#include <ctype.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"

enum {
    SSH_USUAL_PORT = 22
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

char *known_hosts_label(const char *host, int port)
{
    char *label = port == SSH_USUAL_PORT ? xstrdup(host) : xasprintf("[%s]:%d", host, port);
    for (char *at = label; *at; at++)
        *at = (char)tolower((unsigned char)*at);
    return label;
}

void openssh_default_keys(strv_t *paths)
{
    // ssh looks in the account's home directory, whatever HOME says.
    struct passwd entry, *account = NULL;
    char text[16 * KIB];
    getpwuid_r(getuid(), &entry, text, sizeof text, &account);
    const char *const *name = STRINGS("ed25519", "ecdsa", "rsa", "ed25519_sk", "ecdsa_sk");
    for (; account && *name; name++) {
        autofree char *path = xasprintf("%s/.ssh/id_%s", account->pw_dir, *name);
        if (access(path, R_OK) == 0)
            strv_add(paths, path);
    }
}

static bool add_identities(strv_t *argv, const char *identity, err_t *err)
{
    autostrv strv_t paths = {0};
    autofree char *own = path_expand(identity ? identity : OWN_KEY_PATH);
    if (identity)
        strv_add(argv, "-oIdentitiesOnly=yes");
    else if (path_exists(own))
        openssh_default_keys(&paths); // which ssh leaves out once it is told of one
    else
        return true;
    strv_add(&paths, own);
    for (size_t i = 0; i < paths.count; i++)
        if (!add_path_option(argv, "IdentityFile", paths.items[i], err))
            return false;
    return true;
}

bool openssh_command(const ssh_target_t *target, const char *user, const char *const *options,
                     strv_t *argv, err_t *err)
{
    autofree char *pins = path_expand(target->known_hosts ? target->known_hosts : KNOWN_HOSTS_PATH);
    autofree char *label = known_hosts_label(target->host, target->port);
    strv_add(argv, "ssh");
    strv_extend(argv, options);
    for (size_t i = 0; i < ARRAY_LEN(fixed_options); i++)
        strv_addf(argv, "-o%s", fixed_options[i]);
    strv_addf(argv, "-oHostKeyAlias=%s", label);
    if (!add_path_option(argv, "UserKnownHostsFile", pins, err) ||
        !add_identities(argv, target->identity, err))
        return false;
    strv_addf(argv, "-oHostName=%s", target->host);
    strv_add(argv, "-p");
    strv_addf(argv, "%d", target->port);
    strv_extend(argv, STRINGS("-l", user, "--", target->host));
    return true;
}
