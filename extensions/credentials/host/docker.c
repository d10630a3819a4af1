#include "extensions/credentials/host/docker.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/textfile.h"
#include "extensions/credentials/host/approval.h"
#include "extensions/credentials/host/helper.h"
#include "proto/bundled.h"

#define HUB "docker.io"
#define HUB_KEY "https://index.docker.io/v1/" // under which `docker login` keeps it
#define FAILED "credential request failed"
#define CONFIG_MAX (4 * MIB)

typedef enum {
    LOGIN_FOUND,
    LOGIN_ABSENT,
    LOGIN_FAILED,
} outcome_t;

typedef struct {
    char *user, *secret;
} login_t;

#define autologin __attribute__((cleanup(login_free)))

static void login_free(login_t *login)
{
    free(login->user);
    free(login->secret);
}

char *registry_normalize(const char *written)
{
    autofree char *copy = xstrdup(written);
    char *name = copy;
    for (char *at = name; *at; at++)
        *at = (char)tolower((unsigned char)*at);
    if (str_starts(name, "https://") || str_starts(name, "http://"))
        name = strchr(name, '/') + 2;
    for (const char *const *suffix = STRINGS("/", "/v1", "/v2"); *suffix; suffix++)
        if (str_ends(name, *suffix))
            name[strlen(name) - strlen(*suffix)] = '\0';
    bool hub = str_equal(name, "index.docker.io") || str_equal(name, "registry-1.docker.io") ||
               str_equal(name, "registry.hub.docker.com");
    return xstrdup(hub ? HUB : name);
}

static bool is_same_registry(const char *left, const char *right)
{
    autofree char *one = registry_normalize(left), *other = registry_normalize(right);
    return str_equal(one, other);
}

static bool is_allowed(const rights_t *rights, const char *registry)
{
    for (size_t i = 0; i < rights->registries.count; i++)
        if (is_same_registry(rights->registries.items[i], registry))
            return true;
    return rights->allow_all;
}

// It goes to a helper's stdin, and into a question to a person.
static bool is_registry(const char *text)
{
    size_t length = 0;
    while (text && (isalnum((unsigned char)text[length]) ||
                    (text[length] && strchr(".-_:/[]", text[length]))))
        length++;
    return length > 0 && length <= REGISTRY_LENGTH_MAX && !text[length];
}

static char *config_path(const config_t *config)
{
    if (config->docker.path)
        return xstrdup(config->docker.path);
    const char *folder = getenv("DOCKER_CONFIG");
    autofree char *chosen = str_empty(folder) ? NULL : path_join(folder, "config.json");
    return path_expand(chosen && path_exists(chosen) ? chosen : "~/.docker/config.json");
}

// The parser's complaint may quote a secret, so it is left out.
static json_t *read_config(const config_t *config, err_t *err)
{
    autofree char *path = config_path(config);
    autofree char *text = textfile_read(path, CONFIG_MAX, err);
    if (text ? !text[strspn(text, " \t\n")] : errno == ENOENT && !config->docker.path)
        return json_object();
    json_t *root = text ? json_parse_object(text, strlen(text), err) : NULL;
    if (text && !root)
        err_set(err, "%s is not a JSON object", path);
    return root;
}

// The key under which a table of the config has the registry, or NULL.
static const char *find_key(json_t *table, const char *registry)
{
    if (json_object_get(table, registry))
        return registry;
    for (void *at = json_object_iter(table); at; at = json_object_iter_next(table, at))
        if (is_same_registry(json_object_iter_key(at), registry))
            return json_object_iter_key(at);
    return NULL;
}

// A desktop session's PATH often lacks the folders that helpers are installed in.
static char *find_helper(const char *helper)
{
    for (const char *const *folder = STRINGS("", "/usr/local/bin/", "/opt/homebrew/bin/");
         *folder && !strchr(helper, '/'); folder++) {
        autofree char *name = xasprintf("%sdocker-credential-%s", *folder, helper);
        char *found = proc_find(name);
        if (found)
            return found;
    }
    return NULL;
}

static outcome_t ask_helper(const config_t *config, const char *helper, const char *registry,
                            login_t *login, err_t *err)
{
    autofree char *program = find_helper(helper);
    if (!program) {
        err_set(err, "docker-credential-%.100s is not on PATH", helper);
        return LOGIN_FAILED;
    }
    autobuf buf_t output = {0};
    if (!helper_run(STRINGS(program, "get"), is_same_registry(registry, HUB) ? HUB_KEY : registry,
                    clock_steady_ms() + config->docker.timeout_ms, &output, err))
        return strstr(buf_data(&output), DOCKER_NOT_FOUND) ? LOGIN_ABSENT : LOGIN_FAILED;
    autojson json_t *answer = json_parse_object(buf_data(&output), buf_len(&output), err);
    if (!answer) {
        err_set(err, "%s printed no JSON object", program);
        return LOGIN_FAILED;
    }
    str_set(&login->user, json_get_string(answer, "Username"));
    str_set(&login->secret, json_get_string(answer, "Secret"));
    return str_empty(login->secret) ? LOGIN_ABSENT : LOGIN_FOUND;
}

static outcome_t read_inline(const json_t *entry, login_t *login)
{
    const char *encoded = json_get_string(entry, "auth");
    const char *token = json_get_string(entry, "identitytoken");
    if (!str_empty(token) || str_empty(encoded)) {
        // That user name is how a helper marks a token.
        str_set(&login->user, str_empty(token) ? json_get_string(entry, "username") : "<token>");
        str_set(&login->secret, str_empty(token) ? json_get_string(entry, "password") : token);
        return str_empty(login->secret) ? LOGIN_ABSENT : LOGIN_FOUND;
    }
    autobuf buf_t pair = {0};
    const char *colon = base64_decode(encoded, &pair) ? strchr(buf_data(&pair), ':') : NULL;
    if (!colon)
        return LOGIN_FAILED;
    autofree char *user = xstrndup(buf_data(&pair), (size_t)(colon - buf_data(&pair)));
    str_set(&login->user, user);
    str_set(&login->secret, colon + 1);
    return LOGIN_FOUND;
}

static json_t *hand_over(call_t *call, const char *registry, const login_t *login)
{
    json_t *payload = json_pack("{s:s,s:s,s:s}", "server_url", registry, "username",
                                login->user ? login->user : "", "secret", login->secret);
    return payload ? call_succeed(call, payload)
                   : call_fail(call, "error", CODE_INTERNAL, FAILED, "the login is not UTF-8");
}

static json_t *report_absent(call_t *call, const char *reason)
{
    return call_fail(call, "anonymous", CODE_CREDENTIALS_NOT_FOUND, FAILED, reason);
}

// A registry's own helper has the last word. The store's failure leaves the inline login to try.
static json_t *look_up(call_t *call, const json_t *root, const char *registry)
{
    json_t *helpers = json_object_get(root, "credHelpers"), *auths = json_object_get(root, "auths");
    const char *helper_key = find_key(helpers, registry), *auth_key = find_key(auths, registry);
    const char *own = helper_key ? json_get_string(helpers, helper_key) : NULL;
    const char *helper = own ? own : json_get_string(root, "credsStore");
    if (str_empty(helper) && !auth_key)
        return report_absent(call, NULL);
    err_t err;
    autofree char *wish = xasprintf("use your login to %s", registry);
    if (!approval_ask(call, &call->config->docker.approval, wish, &err))
        return call_fail(call, "denied", CODE_REGISTRY_NOT_ALLOWED, "approval denied", err.text);

    autologin login_t login = {0};
    const char *key = own ? helper_key : auth_key;
    outcome_t asked = str_empty(helper)
                          ? LOGIN_ABSENT
                          : ask_helper(call->config, helper, key ? key : registry, &login, &err);
    if (asked == LOGIN_FAILED && own)
        return call_fail(call, "error", CODE_HELPER_FAILED, FAILED, err.text);
    outcome_t found = asked == LOGIN_FOUND ? LOGIN_FOUND : LOGIN_ABSENT;
    if (found == LOGIN_ABSENT && auth_key && str_empty(own))
        found = read_inline(json_object_get(auths, auth_key), &login);
    if (found == LOGIN_FAILED)
        return call_fail(call, "error", CODE_INTERNAL, FAILED,
                         "its 'auth' is not the base64 of USER:SECRET; run `docker login` again");
    return found == LOGIN_FOUND ? hand_over(call, registry, &login)
                                : report_absent(call, asked == LOGIN_FAILED ? err.text : NULL);
}

static json_t *on_get(call_t *call)
{
    const char *registry = json_get_string(call->request, "server_url");
    if (!is_registry(registry))
        return payload_error(CODE_INTERNAL, "invalid payload");
    call_note(call, "detail", "%s", registry);
    autorights rights_t rights = config_rights(call->config, call->server, call->shed);
    if (!is_allowed(&rights, registry)) {
        autofree char *text = xasprintf("%s is not in the host's docker.registries", registry);
        return call_fail(call, "denied", CODE_REGISTRY_NOT_ALLOWED, text, NULL);
    }
    err_t err;
    autojson json_t *root = read_config(call->config, &err);
    return root ? look_up(call, root, registry)
                : call_fail(call, "error", CODE_INTERNAL, FAILED, err.text);
}

static void list_table(json_t *table, bool is_inline, const rights_t *rights, json_t *registries)
{
    for (void *at = json_object_iter(table); at; at = json_object_iter_next(table, at)) {
        if (!is_allowed(rights, json_object_iter_key(at)))
            continue;
        autologin login_t login = {0};
        if (is_inline)
            read_inline(json_object_iter_value(at), &login);
        const char *unnamed = is_inline ? "(auth entry)" : "(credential helper)";
        json_put_string(registries, json_object_iter_key(at),
                        str_empty(login.user) ? unnamed : login.user);
    }
}

static json_t *on_list(call_t *call)
{
    err_t err;
    autojson json_t *root = read_config(call->config, &err);
    if (!root)
        return call_fail(call, "error", CODE_INTERNAL, FAILED, err.text);
    autorights rights_t rights = config_rights(call->config, call->server, call->shed);
    json_t *registries = json_object();
    list_table(json_object_get(root, "credHelpers"), false, &rights, registries);
    list_table(json_object_get(root, "auths"), true, &rights, registries);
    call_note(call, "detail", "count:%zu", json_object_size(registries));
    return call_succeed(call, json_pack("{s:o}", "registries", registries));
}

static json_t *on_status(call_t *call)
{
    autorights rights_t rights = config_rights(call->config, call->server, call->shed);
    return json_pack("{s:b,s:b,s:i}", "connected", true, "allow_all", rights.allow_all,
                     "registry_count", (int)rights.registries.count);
}

const provider_t docker_provider = {
    NAMESPACE_DOCKER,
    (const operation_t[]){{"get", on_get}, {"list", on_list}, {"status", on_status}, {0}},
};
