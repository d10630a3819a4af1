#include "cli/known_hosts.h"

#include <errno.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <string.h>

#include "base/file.h"
#include "base/text.h"
#include "proto/client_config.h"

#define KNOWN_HOSTS_MAX (4 * MIB)
#define BLANKS " \t\r"

static bool is_key_type(const char *type)
{
    autostrv strv_t types = {0};
    strv_extend(&types, STRINGS("ssh-ed25519", "ssh-rsa", "ecdsa-sha2-nistp256",
                                "ecdsa-sha2-nistp384", "ecdsa-sha2-nistp521"));
    return strv_has(&types, type);
}

// Returns the decoded length, or 0 unless `text` is exactly what encoding those bytes gives.
static size_t decode_base64(const char *text, unsigned char bytes[HOST_KEY_MAX])
{
    int length = EVP_DecodeBlock(bytes, (const unsigned char *)text, (int)strlen(text));
    length -= str_ends(text, "=") + str_ends(text, "==");
    if (length <= 0)
        return 0;
    char again[HOST_KEY_MAX];
    EVP_EncodeBlock((unsigned char *)again, bytes, length);
    return str_equal(again, text) ? (size_t)length : 0;
}

// A key's bytes are strings, each after a 32-bit length: first its type, then its numbers.
static bool is_key_of_type(const unsigned char *bytes, size_t length, const char *type)
{
    size_t strings = 0;
    for (size_t at = 0, size; at < length; at += size, strings++) {
        if (length - at < 4 || bytes[at] || bytes[at + 1])
            return false;
        size = (size_t)bytes[at + 2] << 8 | bytes[at + 3];
        at += 4;
        if (size > length - at)
            return false;
        if (strings == 0 && (size != strlen(type) || memcmp(bytes + at, type, size) != 0))
            return false;
    }
    return strings >= 2;
}

bool host_key_parse(const char *line, host_key_t *key, err_t *err)
{
    autofree char *copy = xstrdup(line ? line : "");
    char *text = text_trim(copy), *rest;
    if (strlen(text) >= HOST_KEY_MAX || strchr(text, '\n'))
        return err_set(err, "it is not a single public key");
    const char *type = strtok_r(text, BLANKS, &rest);
    const char *base64 = type ? strtok_r(NULL, BLANKS, &rest) : NULL;
    if (!base64 || !is_key_type(type))
        return err_set(err, "it is not an Ed25519, ECDSA or RSA public key");
    unsigned char bytes[HOST_KEY_MAX], digest[SHA256_DIGEST_LENGTH];
    size_t length = decode_base64(base64, bytes);
    if (!is_key_of_type(bytes, length, type))
        return err_set(err, "its data is damaged");
    char encoded[2 * SHA256_DIGEST_LENGTH];
    if (!SHA256(bytes, length, digest))
        return err_set(err, "OpenSSL cannot compute its fingerprint");
    EVP_EncodeBlock((unsigned char *)encoded, digest, sizeof digest);
    snprintf(key->text, sizeof key->text, "%s %s", type, base64);
    snprintf(key->fingerprint, sizeof key->fingerprint, "SHA256:%.43s", encoded);
    return true;
}

// A line of the file: "NAME,NAME TYPE BASE64".
typedef struct {
    bool named;      // the label is one of its names
    bool opaque;     // one of them is hashed or a pattern
    strv_t others;   // the names but the label
    const char *key; // the rest of the line
} entry_t;

static entry_t read_entry(const char *line, const char *label)
{
    line += strspn(line, BLANKS);
    entry_t entry = {.key = line + strcspn(line, BLANKS)};
    if (line[0] == '#')
        return entry;
    autofree char *names = xstrndup(line, (size_t)(entry.key - line));
    entry.opaque = strpbrk(names, "|*?@");
    char *rest;
    for (char *name = strtok_r(names, ",", &rest); name; name = strtok_r(NULL, ",", &rest)) {
        if (strcasecmp(name, label) == 0)
            entry.named = true;
        else
            strv_add(&entry.others, name);
    }
    return entry;
}

static bool entry_has_key(const entry_t *entry, const host_key_t *key)
{
    host_key_t pinned;
    err_t ignored;
    return key && host_key_parse(entry->key, &pinned, &ignored) &&
           str_equal(pinned.text, key->text);
}

// A missing file has no lines.
static bool read_lines(const char *path, strv_t *lines, err_t *err)
{
    autobuf buf_t content = {0};
    if (!file_read(path, KNOWN_HOSTS_MAX, &content, err))
        return errno == ENOENT;
    if (memchr(buf_data(&content), '\0', buf_len(&content)))
        return err_set(err, "%s is not plain text, so ssh cannot read it; save it as UTF-8", path);
    if (buf_len(&content) > 0 && !str_ends(buf_data(&content), "\n"))
        buf_puts(&content, "\n");
    for (char *line; (line = buf_take_line(&content)); free(line))
        strv_add(lines, line);
    return true;
}

bool known_hosts_find(const char *path, const char *label, const host_key_t *key, pin_t *pin,
                      err_t *err)
{
    autostrv strv_t lines = {0};
    if (!read_lines(path, &lines, err))
        return false;
    *pin = PIN_NONE;
    for (size_t i = 0; i < lines.count && *pin != PIN_SAME; i++) {
        entry_t entry = read_entry(lines.items[i], label);
        if (entry.named)
            *pin = entry_has_key(&entry, key) ? PIN_SAME : PIN_OTHER;
        else if (entry.opaque && *pin == PIN_NONE)
            *pin = PIN_UNKNOWN;
        strv_free(&entry.others);
    }
    return true;
}

bool known_hosts_share_key(const char *path, const char *label, const char *other)
{
    autostrv strv_t lines = {0};
    err_t ignored;
    pin_t pin = PIN_NONE;
    read_lines(path, &lines, &ignored);
    for (size_t i = 0; i < lines.count && pin != PIN_SAME; i++) {
        entry_t entry = read_entry(lines.items[i], label);
        host_key_t key;
        if (entry.named && host_key_parse(entry.key, &key, &ignored))
            known_hosts_find(path, other, &key, &pin, &ignored);
        strv_free(&entry.others);
    }
    return pin == PIN_SAME;
}

bool known_hosts_set(const char *path, const char *label, const host_key_t *key, err_t *err)
{
    autofree char *target = NULL;
    autoclose int lock = client_file_lock(path, &target, err);
    autostrv strv_t lines = {0};
    if (lock < 0 || !read_lines(target, &lines, err))
        return false;
    autobuf buf_t text = {0};
    for (size_t i = 0; i < lines.count; i++) {
        entry_t entry = read_entry(lines.items[i], label);
        autofree char *others = strv_join(&entry.others, ",");
        // A name that comes to stand first must not make the line a comment, a marker or a hash.
        const char *lead = strspn(others, "#@|") ? "," : "";
        if (!entry.named)
            buf_printf(&text, "%s\n", lines.items[i]);
        else if (*others)
            buf_printf(&text, "%s%s%s\n", lead, others, entry.key);
        strv_free(&entry.others);
    }
    buf_printf(&text, "%s %s\n", label, key->text);
    return file_replace(target, buf_data(&text), buf_len(&text), 0600, err);
}
