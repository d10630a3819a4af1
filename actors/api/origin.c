#include "actors/api/origin.h"

#include <arpa/inet.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "base/file.h"
#include "proto/errors.h"

// Splits the next line of `*text` into words, up to any comment.
static bool next_line(char **text, strv_t *words)
{
    char *line = strsep(text, "\n");
    strv_free(words);
    if (!line)
        return false;
    line[strcspn(line, "#")] = '\0';
    for (char *word; (word = strsep(&line, " \t\r"));)
        if (*word)
            strv_add(words, word);
    return true;
}

void origin_derive_names(const char *hostname, const char *hosts, const char *resolver,
                         strv_t *names)
{
    autofree char *label = xasprintf("%.*s", (int)strcspn(hostname, "."), hostname);
    strv_extend(names, STRINGS(hostname, label));
    strv_addf(names, "%s.local", label);
    autostrv strv_t words = {0};
    autofree char *table = xstrdup(hosts), *settings = xstrdup(resolver);
    for (char *rest = table; next_line(&rest, &words);)
        if (strv_has(&words, hostname) || strv_has(&words, label) || strv_has(&words, "localhost"))
            strv_extend(names, strv_view(&words) + 1);
    for (char *rest = settings; next_line(&rest, &words);)
        for (size_t i = 1; i < words.count; i++)
            if (str_equal(words.items[0], "search") || str_equal(words.items[0], "domain"))
                strv_addf(names, "%s.%s", label, words.items[i]);
}

void origin_own_names(strv_t *names)
{
    char hostname[256] = "";
    gethostname(hostname, sizeof hostname - 1);
    autobuf buf_t hosts = {0}, resolver = {0};
    err_t missing;
    file_read("/etc/hosts", 16 * MIB, &hosts, &missing);
    file_read("/etc/resolv.conf", MIB, &resolver, &missing);
    origin_derive_names(hostname, buf_data(&hosts), buf_data(&resolver), names);
}

static size_t length_without_root(const char *name)
{
    return strlen(name) - str_ends(name, ".");
}

static bool name_matches(const char *pattern, const char *name)
{
    bool any = str_starts(pattern, "*.");
    pattern += any;
    size_t wanted = length_without_root(pattern), length = length_without_root(name);
    return (any ? length > wanted : length == wanted) &&
           strncasecmp(name + length - wanted, pattern, wanted) == 0;
}

// No page can be served under an address and then be pointed elsewhere.
static bool is_known(const strv_t *names, const char *host)
{
    struct in6_addr address;
    bool bracketed = *host == '[';
    host += bracketed;
    autofree char *name = xasprintf("%.*s", (int)strcspn(host, bracketed ? "%]" : ":"), host);
    if (bracketed)
        return inet_pton(AF_INET6, name, &address) == 1;
    bool known = inet_pton(AF_INET, name, &address) == 1 || name_matches("localhost", name) ||
                 name_matches("*.localhost", name);
    for (size_t i = 0; i < names->count && !known; i++)
        known = name_matches(names->items[i], name);
    return known;
}

// The port counts: another on localhost may be a tunnel to a shed's own web server.
static bool is_foreign(const char *url, const char *host)
{
    if (!url)
        return false;
    if (!host || !(str_starts(url, "http://") || str_starts(url, "https://")))
        return true;
    const char *authority = strchr(url, '/') + 2;
    size_t length = strcspn(authority, "/");
    return length != strlen(host) || strncasecmp(authority, host, length) != 0;
}

bool origin_check(const strv_t *names, const provenance_t *request, err_t *err)
{
    const char *host = request->host, *site = request->fetch_site;
    if (!str_empty(host) && !is_known(names, host))
        return err_code(err, ERR_UNKNOWN_HOST,
                        "this server does not answer to the name '%.255s'; use its address, or add "
                        "the name to http_names in its server.yaml",
                        host);
    if (is_foreign(request->origin, host) || is_foreign(request->referer, host) ||
        (site && !str_equal(site, "none") && !str_equal(site, "same-origin")))
        return err_code(err, ERR_FOREIGN_ORIGIN,
                        "a web page cannot use this API; call it from a program that sends no "
                        "Origin, Referer or Sec-Fetch-Site header");
    return true;
}
