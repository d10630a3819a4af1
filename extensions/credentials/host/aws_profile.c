#include "extensions/credentials/host/aws_profile.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/text.h"
#include "base/textfile.h"
#include "extensions/credentials/host/call.h"
#include "extensions/credentials/host/helper.h"

#define FILE_MAX (4 * MIB)
#define REGION_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-"

enum {
    CHAIN_MAX = 8
};

typedef struct {
    json_t *profiles; // each an object of its settings
    const aws_profile_t *place;
    int64_t deadline_ms;
} search_t;

// In the config file, a profile's heading is [default] or [profile NAME]. NULL for another section.
static json_t *open_section(json_t *profiles, char *heading, bool prefixed)
{
    char *name = text_trim(strsep(&heading, "]"));
    if (prefixed && str_starts(name, "profile") && isblank((unsigned char)name[strlen("profile")]))
        name = text_trim(name + strlen("profile"));
    else if (prefixed && !str_equal(name, "default"))
        return NULL;
    if (*name == '"' && str_ends(++name, "\""))
        name[strlen(name) - 1] = '\0';
    if (!json_object_get(profiles, name))
        json_object_set_new(profiles, name, json_object());
    return json_object_get(profiles, name);
}

static void read_setting(json_t *profile, char *line)
{
    char *key = text_trim(strsep(&line, "="));
    for (char *at = key; *at; at++)
        *at = (char)tolower((unsigned char)*at);
    if (!line)
        return;
    // A command keeps its own comments.
    for (char *at = line; *at && !str_equal(key, "credential_process"); at++)
        if (isblank((unsigned char)*at) && (at[1] == '#' || at[1] == ';'))
            at[1] = '\0';
    json_put_string(profile, key, text_trim(line));
}

static void read_lines(json_t *profiles, char *text, bool prefixed)
{
    json_t *profile = NULL;
    size_t nested_beyond = SIZE_MAX; // the indent of a "key =" that opens a block of its own
    while (text) {
        char *line = strsep(&text, "\n");
        size_t indent = strspn(line, " \t");
        line = text_trim(line);
        if (!*line || *line == '#' || *line == ';' || (*line != '[' && indent > nested_beyond))
            continue;
        nested_beyond = strcspn(line, "=") + 1 == strlen(line) ? indent : SIZE_MAX;
        if (*line == '[')
            profile = open_section(profiles, line + 1, prefixed);
        else if (profile)
            read_setting(profile, line);
    }
}

static const char *variable(const char *name, const char *otherwise)
{
    return str_empty(getenv(name)) ? otherwise : getenv(name);
}

static bool read_file(json_t *profiles, const char *name, bool prefixed, err_t *err)
{
    autofree char *path = path_expand(name);
    autofree char *text = textfile_read(path, FILE_MAX, err);
    if (!text)
        return errno == ENOENT;
    read_lines(profiles, text, prefixed);
    return true;
}

static bool take_keys(aws_keys_t *keys, const char *key_id, const char *secret, const char *token,
                      const char *expiry)
{
    if (str_empty(key_id) || str_empty(secret))
        return false;
    *keys =
        (aws_keys_t){xstrdup(key_id), xstrdup(secret), str_empty(token) ? NULL : xstrdup(token), 0};
    if (expiry && !timestamp_parse(expiry, &keys->expires_us))
        keys->expires_us = 0;
    return true;
}

static bool take_stored_keys(const json_t *profile, aws_keys_t *keys)
{
    const char *expiry = json_get_string(profile, "aws_session_expiration");
    return take_keys(keys, json_get_string(profile, "aws_access_key_id"),
                     json_get_string(profile, "aws_secret_access_key"),
                     json_get_string(profile, "aws_session_token"),
                     expiry ? expiry : json_get_string(profile, "x_security_token_expires"));
}

static bool run_process(const search_t *search, const char *command, aws_keys_t *keys, err_t *err)
{
    autobuf buf_t output = {0};
    if (!helper_run(STRINGS("/bin/sh", "-c", command), "", search->deadline_ms, &output, err))
        return err_wrap(err, "its credential_process");
    autojson json_t *answer = json_parse_object(buf_data(&output), buf_len(&output), err);
    return take_keys(keys, json_get_string(answer, "AccessKeyId"),
                     json_get_string(answer, "SecretAccessKey"),
                     json_get_string(answer, "SessionToken"),
                     json_get_string(answer, "Expiration")) ||
           err_set(err, "its credential_process printed no keys");
}

static bool find_keys(const search_t *search, const char *name, int depth, aws_keys_t *keys,
                      err_t *err);

static bool assume_own_role(const search_t *search, const char *name, int depth, aws_keys_t *keys,
                            err_t *err)
{
    const json_t *profile = json_object_get(search->profiles, name);
    const char *source = json_get_string(profile, "source_profile");
    const char *session = json_get_string(profile, "role_session_name");
    if (!source || json_object_get(profile, "mfa_serial"))
        return err_set(err, "a role_arn needs a source_profile and no mfa_serial; otherwise use a "
                            "profile with a credential_process");
    if (depth == CHAIN_MAX)
        return err_set(err, "its source_profile leads in a circle, or past %d roles", CHAIN_MAX);
    autokeys aws_keys_t signer = {0};
    if (!(str_equal(source, name) && take_stored_keys(profile, &signer)) &&
        !find_keys(search, source, depth + 1, &signer, err))
        return false;
    const sts_request_t request = {.endpoint = search->place->endpoint,
                                   .region = search->place->region,
                                   .role = json_get_string(profile, "role_arn"),
                                   .session_name = session ? session : "shed-host-agent",
                                   .external_id = json_get_string(profile, "external_id"),
                                   .duration_ms = 60 * MINUTE_MS,
                                   .deadline_ms = search->deadline_ms};
    return sts_assume_role(&request, &signer, keys, err);
}

static bool find_own_keys(const search_t *search, const char *name, int depth, aws_keys_t *keys,
                          err_t *err)
{
    const json_t *profile = json_object_get(search->profiles, name);
    const char *process = json_get_string(profile, "credential_process");
    // As in AWS's clients, a source's stored keys come before its role.
    if (depth > 0 && take_stored_keys(profile, keys))
        return true;
    if (json_object_get(profile, "role_arn"))
        return assume_own_role(search, name, depth, keys, err);
    if (take_stored_keys(profile, keys))
        return true;
    if (process)
        return run_process(search, process, keys, err);
    if (json_object_get(profile, "sso_session") || json_object_get(profile, "sso_start_url"))
        return err_set(err,
                       "it uses SSO; name another as source_profile, with: credential_process = "
                       "aws configure export-credentials --profile %s",
                       name);
    return (str_equal(name, "default") &&
            take_keys(keys, getenv("AWS_ACCESS_KEY_ID"), getenv("AWS_SECRET_ACCESS_KEY"),
                      getenv("AWS_SESSION_TOKEN"), getenv("AWS_CREDENTIAL_EXPIRATION"))) ||
           err_set(err, "it has no keys; run `aws configure`, or set aws.source_profile");
}

static bool find_keys(const search_t *search, const char *name, int depth, aws_keys_t *keys,
                      err_t *err)
{
    return find_own_keys(search, name, depth, keys, err) || err_wrap(err, "profile '%s'", name);
}

static bool find_sts(const json_t *settings, aws_profile_t *profile, err_t *err)
{
    const char *region =
        variable("AWS_REGION", variable("AWS_DEFAULT_REGION", json_get_string(settings, "region")));
    const char *endpoint =
        variable("AWS_ENDPOINT_URL_STS",
                 variable("AWS_ENDPOINT_URL", json_get_string(settings, "endpoint_url")));
    profile->region = xstrdup(region ? region : "us-east-1");
    if (profile->region[strspn(profile->region, REGION_CHARACTERS)])
        return err_set(err, "'%.50s' is not an AWS region", profile->region);
    profile->endpoint = endpoint ? xstrdup(endpoint)
                                 : xasprintf("https://sts.%s.amazonaws.com%s/", profile->region,
                                             str_starts(profile->region, "cn-") ? ".cn" : "");
    return str_starts(profile->endpoint, "https://") || str_starts(profile->endpoint, "http://") ||
           err_set(err, "the endpoint of STS must begin with https:// or http://");
}

bool aws_profile_load(const char *name, int64_t deadline_ms, aws_profile_t *profile, err_t *err)
{
    autojson json_t *profiles = json_object();
    const search_t search = {profiles, profile, deadline_ms};
    return read_file(profiles, variable("AWS_CONFIG_FILE", "~/.aws/config"), true, err) &&
           read_file(profiles, variable("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"), false,
                     err) &&
           find_sts(json_object_get(profiles, name), profile, err) &&
           find_keys(&search, name, 0, &profile->keys, err);
}

void aws_profile_free(aws_profile_t *profile)
{
    aws_keys_free(&profile->keys);
    free_at(&profile->region);
    free_at(&profile->endpoint);
}
