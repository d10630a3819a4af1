#include "actors/sshd/host_key.h"

#include <string.h>
#include <sys/stat.h>

#include "base/file.h"
#include "base/log.h"
#include "base/textfile.h"

#define KEY_FILE_MAX (64 * KIB)

static void forget(char *secret)
{
    explicit_bzero(secret, strlen(secret));
    free(secret);
}

static bool make_key(const char *path, err_t *err)
{
    ssh_key key = NULL;
    char *text = NULL;
    bool made = ssh_pki_generate(SSH_KEYTYPE_ED25519, 0, &key) == SSH_OK &&
                ssh_pki_export_privkey_base64(key, NULL, NULL, NULL, &text) == SSH_OK;
    ssh_key_free(key);
    if (!made)
        return err_set(err, "libssh cannot make an Ed25519 key");
    made = file_replace(path, text, strlen(text), 0600, err);
    forget(text);
    return made;
}

static ssh_key read_key(const char *path, err_t *err)
{
    char *text = textfile_read(path, KEY_FILE_MAX, err);
    if (!text)
        return NULL;
    ssh_key key = NULL;
    // Without a passphrase, even an empty one, OpenSSL would ask for it on the terminal.
    bool parsed = ssh_pki_import_privkey_base64(text, "", NULL, NULL, &key) == SSH_OK;
    forget(text);
    if (parsed && ssh_key_type(key) == SSH_KEYTYPE_ED25519)
        return key;
    ssh_key_free(key);
    err_set(err, "%s is not an Ed25519 private key without a passphrase", path);
    return NULL;
}

static void warn_if_exposed(const char *path)
{
    struct stat status;
    if (stat(path, &status) == 0 && (status.st_mode & (S_IRWXG | S_IRWXO)))
        log_warn("other users can reach the SSH host key; run: chmod 600 %s", path);
}

// Leaves a file that already holds the key, as it may carry a comment.
static char *publish(ssh_key key, const char *path, err_t *err)
{
    autofree char *encoded = NULL;
    if (ssh_pki_export_pubkey_base64(key, &encoded) != SSH_OK) {
        err_set(err, "libssh cannot export the public host key");
        return NULL;
    }
    char *line = xasprintf("ssh-ed25519 %s\n", encoded);
    autofree char *present = textfile_read(path, KEY_FILE_MAX, err);
    if (!(present && strstr(present, encoded)) &&
        !file_replace(path, line, strlen(line), 0644, err))
        free_at(&line);
    return line;
}

ssh_key host_key_load(const char *folder, char **public_line, err_t *err)
{
    autofree char *path = path_join(folder, "host_key");
    autofree char *public_path = xasprintf("%s.pub", path);
    if (!path_exists(path) && !path_exists(public_path) && !make_key(path, err)) {
        err_wrap(err, "cannot make the SSH host key");
        return NULL;
    }
    err_t cause;
    ssh_key key = read_key(path, &cause);
    if (!key) {
        err_set(err,
                "cannot load the SSH host key: %s; restore it, or remove it and %s to get a new "
                "key, which every client must then accept",
                cause.text, public_path);
        return NULL;
    }
    warn_if_exposed(path);
    *public_line = publish(key, public_path, err);
    if (*public_line)
        return key;
    ssh_key_free(key);
    return NULL;
}
