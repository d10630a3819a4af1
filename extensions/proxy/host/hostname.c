#include "extensions/proxy/host/hostname.h"

#include <string.h>

#define DIGITS "0123456789"

enum {
    HOSTNAME_MAX = 253,
    LABEL_MAX = 63,
};

void hostname_fold(char *name)
{
    for (char *at = name; *at; at++) {
        if (*at >= 'A' && *at <= 'Z')
            *at += 'a' - 'A';
        else if (*at == '.' && !at[1])
            *at = '\0';
    }
}

char *hostname_from_header(const char *host)
{
    char *name = xstrdup(host), *colon = strrchr(name, ':');
    if (colon && !colon[1 + strspn(colon + 1, DIGITS)])
        *colon = '\0';
    hostname_fold(name);
    return name;
}

bool hostname_valid(const char *name)
{
    if (strlen(name) > HOSTNAME_MAX)
        return false;
    for (size_t length;; name += length + 1) {
        length = strspn(name, "abcdefghijklmnopqrstuvwxyz" DIGITS "-_");
        if (length == 0 || length > LABEL_MAX || name[0] == '-')
            return false;
        if (name[length] != '.')
            return !name[length] && !strchr(DIGITS, name[0]);
    }
}

bool hostname_within(const char *name, const char *domain)
{
    if (!str_ends(name, domain))
        return false;
    size_t before = strlen(name) - strlen(domain);
    return before == 0 || name[before - 1] == '.';
}

bool hostname_of_shed(const char *name, const char *shed)
{
    autofree char *domain = xasprintf("%s.localhost", shed);
    return hostname_within(name, domain);
}

bool hostname_begins_with_port(const char *name)
{
    size_t digits = strspn(name, DIGITS);
    return digits > 0 && name[digits] == '.';
}
