#include "extensions/credentials/host/ssh.h"

#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/sock.h"
#include "base/text.h"
#include "extensions/credentials/host/approval.h"
#include "extensions/credentials/host/key.h"
#include "extensions/credentials/wire/agent_protocol.h"
#include "proto/bundled.h"

// The agent may itself wait for a touch, or for its vault to be unlocked.
#define AGENT_WAIT_MS (90 * SECOND_MS)
#define TYPE_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-@."

enum {
    TYPE_LENGTH_MAX = 64
};

static const char *const key_files[] = {"id_ed25519", "id_rsa", "id_ecdsa"};

// Written once, by ssh_open().
static struct {
    const char *agent;                      // NULL for local keys
    local_key_t keys[ARRAY_LEN(key_files)]; // each has no secret if its file is unusable
} source;

static void load_keys(void)
{
    for (size_t i = 0; i < ARRAY_LEN(key_files); i++) {
        autofree char *name = xasprintf("~/.ssh/%s", key_files[i]), *path = path_expand(name);
        err_t err;
        if (path_exists(path) && !key_load(path, &source.keys[i], &err)) {
            log_warn("skipping a key: %s", err.text);
            key_free(&source.keys[i]);
        }
    }
}

bool ssh_open(const config_t *config, err_t *err)
{
    const char *agent = getenv("SSH_AUTH_SOCK");
    bool forward = config->ssh.mode == SSH_AGENT_FORWARD;
    if (forward && str_empty(agent))
        return err_set(err, "ssh.mode is agent-forward, but SSH_AUTH_SOCK is not set; start an "
                            "ssh-agent first, or use local-keys");
    if (config->ssh.mode == SSH_AUTOMATIC && !str_empty(agent)) {
        autoclose int probe = sock_connect_unix(agent, err);
        forward = probe >= 0;
    }
    if (forward)
        source.agent = agent;
    else
        load_keys();
    return true;
}

const char *ssh_mode_name(void)
{
    return source.agent ? "agent-forward" : "local-keys";
}

// Leaves what follows the reply's type in `reply`.
static bool ask_agent(const buf_t *request, uint8_t expected, buf_t *reply, err_t *err)
{
    const int64_t deadline_ms = clock_steady_ms() + AGENT_WAIT_MS;
    autoclose int fd = sock_connect_unix(source.agent, err);
    if (fd < 0)
        return false;
    if (!ssh_agent_send(fd, span_of(request), deadline_ms) ||
        !ssh_agent_receive(fd, reply, deadline_ms))
        return err_errno(err, "no answer from the agent at %s", source.agent);
    if ((uint8_t)*buf_data(reply) != expected)
        return err_set(err, "the agent refused");
    buf_consume(reply, 1);
    return true;
}

static void put_text(json_t *object, const char *key, span_t text)
{
    autofree char *clean = text_clean(text.data, text.length, TEXT_ONE_LINE);
    json_object_set_new(object, key, json_string(clean));
}

static void add_key(json_t *keys, span_t blob, span_t comment)
{
    json_t *key = json_object();
    span_t rest = blob, format = span_of_text("");
    ssh_take_string(&rest, &format);
    put_text(key, "format", format);
    payload_put_bytes(key, "blob", blob);
    put_text(key, "comment", comment);
    json_array_append_new(keys, key);
}

static bool add_agent_keys(json_t *keys, err_t *err)
{
    autobuf buf_t request = {0}, reply = {0};
    ssh_put_byte(&request, SSH_AGENT_LIST);
    if (!ask_agent(&request, SSH_AGENT_KEYS, &reply, err))
        return false;
    span_t in = span_of(&reply), blob, comment;
    uint32_t count;
    bool whole = ssh_take_number(&in, &count);
    while (whole && count-- &&
           (whole = ssh_take_string(&in, &blob) && ssh_take_string(&in, &comment)))
        add_key(keys, blob, comment);
    return whole || err_set(err, "the agent's list of keys is malformed");
}

static json_t *list_keys(err_t *err)
{
    autojson json_t *keys = json_array();
    for (size_t i = 0; i < ARRAY_LEN(key_files); i++)
        if (source.keys[i].secret)
            add_key(keys, span_of(&source.keys[i].blob), span_of_text(key_files[i]));
    return !source.agent || add_agent_keys(keys, err) ? json_incref(keys) : NULL;
}

static json_t *on_list(call_t *call)
{
    err_t err;
    json_t *keys = list_keys(&err);
    if (!keys)
        return call_fail(call, "error", CODE_INTERNAL, "the keys cannot be listed", err.text);
    call_note(call, "detail", "%zu keys", json_array_size(keys));
    return call_succeed(call, json_pack("{s:o}", "keys", keys));
}

static json_t *on_status(UNUSED call_t *call)
{
    autojson json_t *keys = list_keys(&(err_t){0});
    return json_pack("{s:b,s:s,s:i}", "connected", keys != NULL, "mode", ssh_mode_name(),
                     "key_count", (int)json_array_size(keys));
}

static bool sign_by_agent(span_t key, span_t data, uint32_t flags, buf_t *signature, err_t *err)
{
    autobuf buf_t request = {0}, reply = {0};
    ssh_put_byte(&request, SSH_AGENT_SIGN);
    ssh_put_string(&request, key);
    ssh_put_string(&request, data);
    ssh_put_number(&request, flags);
    if (!ask_agent(&request, SSH_AGENT_SIGNATURE, &reply, err))
        return false;
    span_t in = span_of(&reply), bytes;
    if (ssh_take_string(&in, &bytes))
        buf_append(signature, bytes.data, bytes.length);
    return true;
}

static bool sign(span_t key, span_t data, uint32_t flags, buf_t *signature, err_t *err)
{
    if (source.agent)
        return sign_by_agent(key, data, flags, signature, err);
    for (size_t i = 0; i < ARRAY_LEN(key_files); i++)
        if (source.keys[i].secret && span_equal(span_of(&source.keys[i].blob), key))
            return key_sign(&source.keys[i], data, flags, signature, err);
    return err_set(err, "there is no such key");
}

static json_t *describe_signature(span_t signature, err_t *err)
{
    span_t format, bytes;
    if (!ssh_take_string(&signature, &format) || !ssh_take_string(&signature, &bytes)) {
        err_set(err, "the agent's signature is malformed");
        return NULL;
    }
    json_t *payload = json_object();
    put_text(payload, "format", format);
    payload_put_bytes(payload, "blob", bytes);
    payload_put_bytes(payload, "rest", signature);
    return payload;
}

// A person reads this, so it must be no more than a name. NULL otherwise.
static char *key_type(span_t key)
{
    span_t type;
    if (!ssh_take_string(&key, &type) || !type.length || type.length > TYPE_LENGTH_MAX ||
        !key.length)
        return NULL;
    autofree char *name = xstrndup(type.data, type.length);
    return strspn(name, TYPE_CHARACTERS) == type.length ? xstrdup(name) : NULL;
}

// As `ssh-add -l` shows it, after "SHA256:".
static char *fingerprint(span_t key)
{
    unsigned char sum[EVP_MAX_MD_SIZE];
    unsigned length = 0;
    EVP_Digest(key.data, key.length, sum, &length, EVP_sha256(), NULL);
    char *text = base64_encode((span_t){(const char *)sum, length});
    text[strcspn(text, "=")] = '\0';
    return text;
}

static json_t *on_sign(call_t *call)
{
    autobuf buf_t key = {0}, data = {0}, signature = {0};
    const json_t *flags = json_object_get(call->request, "flags");
    json_int_t bits = json_integer_value(flags);
    if (!base64_decode(json_get_string(call->request, "public_key"), &key) ||
        !base64_decode(json_get_string(call->request, "data"), &data) ||
        buf_len(&key) + buf_len(&data) > SSH_AGENT_MESSAGE_MAX ||
        (flags && !json_is_integer(flags)) || bits < 0 || bits > UINT32_MAX)
        return payload_error(CODE_INTERNAL, "invalid payload");
    autofree char *type = key_type(span_of(&key));
    if (!type)
        return payload_error(CODE_KEY_NOT_FOUND, "invalid public key");
    autofree char *print = fingerprint(span_of(&key));
    autofree char *wish = xasprintf("sign with the SSH key SHA256:%s", print);
    call_note(call, "detail", "%s", type);
    call_note(call, "key", "SHA256:%s", print);
    err_t err;
    if (!approval_ask(call, &call->config->ssh.approval, wish, &err))
        return call_fail(call, "denied", CODE_SIGN_FAILED, "approval denied", err.text);
    json_t *payload = sign(span_of(&key), span_of(&data), (uint32_t)bits, &signature, &err)
                          ? describe_signature(span_of(&signature), &err)
                          : NULL;
    return payload ? call_succeed(call, payload)
                   : call_fail(call, "error", CODE_SIGN_FAILED, "sign operation failed", err.text);
}

const provider_t ssh_provider = {
    NAMESPACE_SSH,
    (const operation_t[]){{"list", on_list}, {"sign", on_sign}, {"status", on_status}, {0}},
};
