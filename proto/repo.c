#include "proto/repo.h"

#include <ctype.h>
#include <limits.h>
#include <string.h>

#include "base/buf.h"
#include "base/text.h"
#include "proto/errors.h"
#include "proto/mounts.h"

#define ALNUM "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
#define SCP_PREFIX "git@"
#define FORMS "write owner/repo, git@host:owner/repo.git, or an https, http, git or ssh URL"

// Places in SCHEME://[LOGIN@]HOST[:PORT]/PATH. Without a login, `login` equals `host`.
typedef struct {
    const char *login, *host, *path;
} url_t;

static bool split_url(const char *typed, url_t *url)
{
    const char *scheme_end = strstr(typed, "://");
    if (!scheme_end)
        return false;
    url->login = url->host = scheme_end + strlen("://");
    url->path = url->login + strcspn(url->login, "/");
    for (const char *at = url->login; at < url->path; at++)
        if (*at == '@')
            url->host = at + 1;
    return true;
}

static bool is_http(const char *typed)
{
    return str_starts(typed, "https://") || str_starts(typed, "http://");
}

// The end of a word that begins with a letter or digit, so that no program takes it for an option.
static const char *skip_word(const char *at, const char *allowed)
{
    return isalnum((unsigned char)*at) ? at + strspn(at, allowed) : at;
}

static bool is_shorthand(const char *typed)
{
    const char *slash = skip_word(typed, ALNUM "_.-");
    if (slash == typed || *slash != '/')
        return false;
    const char *end = skip_word(slash + 1, ALNUM "_.-");
    return end > slash + 1 && !*end;
}

static bool is_scp_form(const char *typed)
{
    if (!str_starts(typed, SCP_PREFIX))
        return false;
    const char *host = typed + strlen(SCP_PREFIX), *colon = skip_word(host, ALNUM ".-");
    if (colon == host || *colon != ':')
        return false;
    const char *path = colon + 1;
    return *path != '-' && strchr(path, '/') && !path[strspn(path, ALNUM "_.~/-")];
}

static bool is_host_and_port(const char *start, const char *end)
{
    const char *at = skip_word(start, ALNUM "_.-");
    if (*start == '[') {
        at = start + 1 + strspn(start + 1, "0123456789abcdefABCDEF:.");
        if (*at++ != ']')
            return false;
    }
    if (at == start || at == end)
        return at != start;
    autofree char *port = xstrndup(at + 1, (size_t)(end - at - 1));
    return *at == ':' && text_to_int(port, 1, 65535, &(int64_t){0});
}

static bool has_control(const char *text, size_t length)
{
    for (size_t i = 0; i < length; i++)
        if (iscntrl((unsigned char)text[i]))
            return true;
    return false;
}

static void decode(const char *at, const char *end, buf_t *out)
{
    for (; at < end; at++) {
        char byte = *at;
        if (byte == '%' && end - at > 2 && isxdigit((unsigned char)at[1]) &&
            isxdigit((unsigned char)at[2])) {
            byte = (char)strtol((char[]){at[1], at[2], '\0'}, NULL, 16);
            at += 2;
        }
        buf_append(out, &byte, 1);
    }
}

static const char *url_fault(const char *typed, const url_t *url)
{
    if (!is_http(typed) && !str_starts(typed, "git://") && !str_starts(typed, "ssh://"))
        return "its scheme must be https, http, git or ssh";
    // Otherwise the start of a password that holds a slash would pass for the host.
    if (strchr(url->path, '@'))
        return "it has '@' after a '/'; in a password write '/' as %2F, and in a path '@' as %40";
    if (!is_host_and_port(url->host, url->path))
        return "it needs a host name or address, and any port must be from 1 to 65535";
    if (!url->path[strspn(url->path, "/")])
        return "it needs a path after the host";
    if (strpbrk(url->path, "?#"))
        return "it cannot have a '?' or '#' part";
    if (url->login == url->host)
        return NULL;
    if (!is_http(typed) && skip_word(url->login, ALNUM "_.@-") < url->host)
        return "only an https or http URL takes a password or token";
    autobuf buf_t login = {0};
    decode(url->login, url->host, &login);
    return has_control(buf_data(&login), buf_len(&login)) ? "its login holds a control character"
                                                          : NULL;
}

static void cut_suffix(char *text, const char *suffix)
{
    if (str_ends(text, suffix))
        text[strlen(text) - strlen(suffix)] = '\0';
}

static char *directory_name(const char *typed)
{
    autofree char *path = xstrdup(typed);
    while (str_ends(path, "/"))
        cut_suffix(path, "/");
    cut_suffix(path, "/.git");
    cut_suffix(path, ".git");
    const char *slash = strrchr(path, '/');
    return xstrdup(slash ? slash + 1 : "");
}

static const char *fault(const char *typed)
{
    size_t length = strlen(typed);
    if (length > REPO_BYTES_MAX)
        return "it is longer than 8192 bytes";
    if (has_control(typed, length) || !utf8_valid(typed, length))
        return "it holds a control character, or is not UTF-8";
    url_t url;
    const char *why = split_url(typed, &url)                      ? url_fault(typed, &url)
                      : is_shorthand(typed) || is_scp_form(typed) ? NULL
                                                                  : FORMS;
    if (why)
        return why;
    autofree char *name = directory_name(typed);
    return !name[strspn(name, ".")] || strlen(name) > NAME_MAX
               ? "its last part must be able to name a directory"
               : NULL;
}

bool repo_check(const char *typed, err_t *err)
{
    const char *why = typed ? fault(typed) : FORMS;
    return !why || err_code(err, ERR_INVALID_REPO_URL, "invalid repository: %s", why);
}

char *repo_url(const char *typed)
{
    if (is_shorthand(typed))
        return xasprintf("git@github.com:%s%s", typed, str_ends(typed, ".git") ? "" : ".git");
    url_t url;
    if (is_http(typed) && split_url(typed, &url))
        return xasprintf("%.*s%s", (int)(url.login - typed), typed, url.host);
    return xstrdup(typed);
}

char *repo_directory(const char *typed)
{
    autofree char *name = directory_name(typed);
    return xasprintf(GUEST_HOME "/%s", name);
}

bool repo_uses_ssh(const char *typed)
{
    return !is_http(typed) && !str_starts(typed, "git://");
}

bool repo_credentials(const char *typed, char **user, char **password)
{
    url_t url;
    if (!is_http(typed) || !split_url(typed, &url) || url.host - url.login < 2)
        return false;
    const char *end = url.host - 1, *colon = memchr(url.login, ':', (size_t)(end - url.login));
    autobuf buf_t text = {0};
    decode(url.login, colon ? colon : end, &text);
    *user = buf_take(&text);
    decode(colon ? colon + 1 : end, end, &text);
    *password = buf_take(&text);
    return true;
}
