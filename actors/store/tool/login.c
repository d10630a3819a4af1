#include "actors/store/tool/login.h"

#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "actors/store/tool/report.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/proc.h"
#include "base/textfile.h"
#include "proto/oci_ref.h"

#define HUB_KEY "https://index.docker.io/v1/"
#define BASE64 "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/="
#define HELPER_TIMEOUT_MS (2 * MINUTE_MS) // it may ask a person to unlock a key chain

void login_free(login_t *login)
{
    free_at(&login->basic);
    free_at(&login->refresh_token);
}

static void set_password(login_t *login, const char *user, const char *password)
{
    if (str_empty(user) || !password)
        return;
    autofree char *pair = xasprintf("%s:%s", user, password);
    autofree unsigned char *encoded = xcalloc(4, strlen(pair) / 3 + 2);
    EVP_EncodeBlock(encoded, (const unsigned char *)pair, (int)strlen(pair));
    login->basic = xasprintf("Basic %s", encoded);
}

// A key may be a bare host or a URL.
static const json_t *find_host(json_t *table, const char *host)
{
    const char *key;
    json_t *value, *exact = json_object_get(table, str_equal(host, DOCKER_HUB) ? HUB_KEY : host);
    if (exact)
        return exact;
    json_object_foreach(table, key, value)
    {
        const char *scheme_end = strstr(key, "://"), *start = scheme_end ? scheme_end + 3 : key;
        autofree char *name = xstrndup(start, strcspn(start, "/"));
        if (str_equal(str_equal(name, "index.docker.io") ? DOCKER_HUB : name, host))
            return value;
    }
    return NULL;
}

static bool is_cancelled(UNUSED void *context)
{
    return report_cancelled();
}

// What the helper prints may hold the secret, so none of it goes into an error.
static bool ask_helper(const char *helper, const char *host, login_t *login, err_t *err)
{
    autofree char *program = xasprintf("docker-credential-%s", helper);
    autofree char *found = strchr(program, '/') ? NULL : proc_find(program);
    if (!found)
        return err_set(err, "it names the credential helper %.100s, which is not on PATH", program);
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return err_errno(err, "cannot run %s", program);
    autoclose int input = ends[0], quiet = open("/dev/null", O_WRONLY | O_CLOEXEC);
    const char *server = str_equal(host, DOCKER_HUB) ? HUB_KEY : host;
    fd_write_all(ends[1], server, strlen(server));
    close(ends[1]);
    autobuf buf_t output = {0};
    const proc_spec_t spec = {.argv = STRINGS(found, "get"), .input = input, .errors = quiet};
    const proc_watch_t watch = {
        .timeout_ms = HELPER_TIMEOUT_MS, .output = &output, .cancelled = is_cancelled};
    bool ran = proc_run(&spec, &watch, err);
    if (!ran && strstr(buf_data(&output), "credentials not found"))
        return true;
    autojson json_t *answer =
        ran ? json_parse_object(buf_data(&output), buf_len(&output), err) : NULL;
    if (!answer)
        return err_set(err, "its credential helper failed; see why with: echo %s | %s get", server,
                       program);
    const char *user = json_get_string(answer, "Username");
    if (str_equal(user, "<token>"))
        login->refresh_token = xstrdup(json_get_string(answer, "Secret"));
    else
        set_password(login, user, json_get_string(answer, "Secret"));
    return true;
}

static bool read_login(const json_t *config, const char *host, login_t *login, err_t *err)
{
    const char *helper = json_string_value(find_host(json_object_get(config, "credHelpers"), host));
    helper = helper ? helper : json_get_string(config, "credsStore");
    if (!str_empty(helper) && !ask_helper(helper, host, login, err))
        return false;
    if (login->basic || login->refresh_token)
        return true;
    const json_t *entry = find_host(json_object_get(config, "auths"), host);
    const char *encoded = json_get_string(entry, "auth");
    const char *token = json_get_string(entry, "identitytoken");
    if (!str_empty(token))
        login->refresh_token = xstrdup(token);
    else if (str_empty(encoded))
        set_password(login, json_get_string(entry, "username"), json_get_string(entry, "password"));
    else if (encoded[strspn(encoded, BASE64)])
        return err_set(err, "its 'auth' for %s is not base64; run: docker login %s", host, host);
    else
        login->basic = xasprintf("Basic %s", encoded);
    return true;
}

// A service is often started without HOME.
static char *config_path(void)
{
    const char *folder = getenv("DOCKER_CONFIG"), *home = getenv("HOME");
    if (!str_empty(folder))
        return path_join(folder, "config.json");
    struct passwd entry, *user = NULL;
    char strings[4 * KIB];
    if (str_empty(home))
        getpwuid_r(geteuid(), &entry, strings, sizeof strings, &user);
    return path_join(user ? user->pw_dir : home ? home : "/", ".docker/config.json");
}

bool login_find(const char *host, login_t *login, err_t *err)
{
    autofree char *path = config_path();
    autofree char *text = textfile_read(path, 4 * MIB, err);
    if (!text)
        return errno == ENOENT;
    if (!text[strspn(text, " \t\n")])
        return true;
    autojson json_t *config = json_parse_object(text, strlen(text), err);
    return (config && read_login(config, host, login, err)) || err_wrap(err, "%s", path);
}
