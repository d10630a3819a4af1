#include "proto/oci_ref.h"

#include <regex.h>
#include <stdio.h>
#include <string.h>

#include "base/strv.h"
#include "proto/errors.h"

#define HOST_PATTERN "^([A-Za-z0-9]([A-Za-z0-9.-]*[A-Za-z0-9])?|\\[[0-9A-Fa-f:]+\\])(:[0-9]{1,5})?$"
#define SEGMENT "[a-z0-9]+((\\.|__?|-+)[a-z0-9]+)*"
#define PATH_PATTERN "^" SEGMENT "(/" SEGMENT ")*$"

static bool matches(const char *pattern, const char *text)
{
    regex_t compiled;
    if (regcomp(&compiled, pattern, REG_EXTENDED | REG_NOSUB) != 0)
        abort();
    bool found = regexec(&compiled, text, 0, NULL, 0) == 0;
    regfree(&compiled);
    return found;
}

// Returns what is wrong, or NULL.
static const char *split(char *rest, oci_ref_t *ref)
{
    if (strstr(rest, "://"))
        return "leave out the scheme";
    char *path = strsep(&rest, "@");
    if (rest && !oci_digest_parse(rest, &ref->digest))
        return "after '@' must come sha256: and 64 hex digits";
    const char *host = DOCKER_HUB;
    size_t first = strcspn(path, "/");
    if (path[first] && (strcspn(path, ".:") < first || str_starts(path, "localhost/")))
        host = strsep(&path, "/");
    if (str_equal(host, "index.docker.io") || str_equal(host, "registry-1.docker.io"))
        host = DOCKER_HUB;
    char *tag = path;
    strsep(&tag, ":");
    if (!matches(HOST_PATTERN, host))
        return "its registry is not a host name";
    if (!matches(PATH_PATTERN, path))
        return "a repository has lower-case letters and digits, with '.', '_', '-' or '/' between";
    if (tag && !oci_tag_valid(tag))
        return "a tag has up to 128 letters, digits, '_', '.' and '-'";
    bool official = str_equal(host, DOCKER_HUB) && !strchr(path, '/');
    snprintf(ref->host, sizeof ref->host, "%s", host);
    snprintf(ref->repository, sizeof ref->repository, "%s%s", official ? "library/" : "", path);
    snprintf(ref->tag, sizeof ref->tag, "%s", tag ? tag : rest ? "" : "latest");
    snprintf(ref->text, sizeof ref->text, "%s/%s%s%s%s%s", ref->host, ref->repository,
             *ref->tag ? ":" : "", ref->tag, *ref->digest.hex ? "@" OCI_DIGEST_PREFIX : "",
             ref->digest.hex);
    // The full form is what gets passed on and stored, so it must be a reference too.
    return strlen(ref->text) > REF_LENGTH_MAX ? "it is too long" : NULL;
}

bool oci_ref_parse(const char *text, oci_ref_t *ref, err_t *err)
{
    *ref = (oci_ref_t){0};
    autofree char *copy = xstrdup(text ? text : "");
    const char *problem = !*copy                          ? "it is empty"
                          : strlen(copy) > REF_LENGTH_MAX ? "it is too long"
                                                          : split(copy, ref);
    return !problem || err_code(err, ERR_INVALID_REQUEST, "invalid image reference '%.200s': %s",
                                text ? text : "", problem);
}

char *oci_ref_default_tag(const oci_ref_t *ref)
{
    const char *slash = strrchr(ref->repository, '/');
    const char *name = slash ? slash + 1 : ref->repository, *tag = name;
    for (const char *const *prefix = STRINGS("shed-fc-", "shed-vz-"); *prefix; prefix++)
        if (str_starts(name, *prefix) && oci_tag_valid(name + strlen(*prefix)))
            tag = name + strlen(*prefix);
    // Pulling distroless/base must not change what every new shed is made from.
    if (str_equal(tag, "base"))
        return xstrdup(tag == name ? "pulled-base" : name);
    return xasprintf("%.128s", tag);
}
