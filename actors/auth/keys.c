#include "actors/auth/keys.h"

#include <libssh/libssh.h>
#include <string.h>

#define BLANKS " \t\r\n"

static bool add_fingerprint(ssh_key key, strv_t *keys)
{
    unsigned char *hash = NULL;
    size_t length;
    if (ssh_get_publickey_hash(key, SSH_PUBLICKEY_HASH_SHA256, &hash, &length) != SSH_OK)
        return false;
    autofree char *text = ssh_get_fingerprint_hash(SSH_PUBLICKEY_HASH_SHA256, hash, length);
    ssh_clean_pubkey_hash(&hash);
    if (text)
        strv_add(keys, text);
    return text;
}

// No error quotes the line, which may be a private key that was pasted by mistake.
bool keys_read_line(const char *line, strv_t *keys, err_t *err)
{
    autofree char *copy = xstrdup(line);
    char *rest;
    const char *name = strtok_r(copy, BLANKS, &rest);
    if (!name || name[0] == '#')
        return true;
    enum ssh_keytypes_e type = ssh_key_type_from_name(name);
    // To admit the key without its from= or command= would grant more than its line does.
    if (type == SSH_KEYTYPE_UNKNOWN && strstr(line, " AAAA"))
        return err_set(err, "it must begin with a known type of key; options are not supported");
    if (strstr(name, "-cert-"))
        return err_set(err, "SSH certificates are not supported");
    const char *base64 = strtok_r(NULL, BLANKS, &rest);
    ssh_key key = NULL;
    bool read = type != SSH_KEYTYPE_UNKNOWN && base64 &&
                ssh_pki_import_pubkey_base64(base64, type, &key) == SSH_OK &&
                add_fingerprint(key, keys);
    ssh_key_free(key);
    return read || err_set(err, "it is not a public key; copy the line of a .pub file");
}

size_t keys_read_text(const char *text, strv_t *keys, err_t *err)
{
    autofree char *copy = xstrdup(text);
    size_t number = 1, unusable = 0;
    for (char *rest = copy; rest; number++) {
        err_t cause;
        if (!keys_read_line(strsep(&rest, "\n"), keys, &cause) && unusable++ == 0)
            err_set(err, "line %zu: %s", number, cause.text);
    }
    return unusable;
}
