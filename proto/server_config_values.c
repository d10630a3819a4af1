// The readers of single values in server.yaml, and of a block of keys.
#include "proto/server_config_keys.h"

#include <arpa/inet.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/subnet.h"
#include "base/text.h"
#include "base/version.h"

enum {
    CONFIG_VERSION = 1,
    WARNINGS_MAX = 100,
};

bool config_warn(loader_t *self, const yaml_value_t *value, const char *format, ...)
{
    strv_t *warnings = &self->config.warnings;
    if (warnings->count == WARNINGS_MAX)
        strv_add(warnings, "further warnings are not shown");
    if (warnings->count > WARNINGS_MAX)
        return true;
    va_list arguments;
    va_start(arguments, format);
    autofree char *what = xvasprintf(format, arguments);
    va_end(arguments);
    autofree char *where = yaml_where(value);
    autofree char *raw = xasprintf("%s: %s", where, what);
    autofree char *line = text_clean(raw, strlen(raw), TEXT_ONE_LINE);
    strv_add(warnings, line);
    return true;
}

// A service is often started without HOME.
char *config_in_home(const char *rest, err_t *err)
{
    const char *home = getenv("HOME");
    if (str_empty(home)) {
        const struct passwd *user = getpwuid(geteuid());
        home = user ? user->pw_dir : NULL;
    }
    if (str_empty(home)) {
        err_set(err, "cannot tell where ~/%s is; set HOME", rest);
        return NULL;
    }
    autofree char *path = path_join(home, rest);
    return path_absolute(path);
}

bool config_replace(char **field, char *text)
{
    free(*field);
    *field = text;
    return text;
}

// An empty string keeps the default, as in the Go shed.
READER(read_text)
{
    autofree char *raw = xstrdup("");
    if (!yaml_as_string(value, &raw, err))
        return false;
    const char *text = text_trim(raw);
    autofree char *clean = text_clean(text, strlen(text), TEXT_ONE_LINE);
    if (strlen(text) > CONFIG_TEXT_MAX || !str_equal(text, clean))
        return yaml_fail(value, err, "must be one line of at most %d bytes", CONFIG_TEXT_MAX);
    if (*text)
        str_set(field, text);
    return true;
}

READER(read_path)
{
    autofree char *text = NULL;
    if (!read_text(self, key, value, &text, err))
        return false;
    if (!text)
        return true;
    if (str_starts(text, "~/"))
        return config_replace(field, config_in_home(text + 2, err));
    if (text[0] == '~' || text[0] == '$')
        return yaml_fail(value, err, "only a leading ~/ is expanded; write the path out");
    if (text[0] == '/')
        return config_replace(field, xstrdup(text));
    autofree char *folder = path_parent(self->config.path);
    return config_replace(field, path_join(folder, text + (str_starts(text, "./") ? 2 : 0)));
}

READER(read_program)
{
    bool is_path = value->text && strchr(value->text, '/');
    return (is_path ? read_path : read_text)(self, key, value, field, err);
}

READER(read_image)
{
    static const char variable[] = "${shed.version}";
    char **ref = field;
    if (!read_text(self, key, value, ref, err))
        return false;
    for (const char *at; *ref && (at = strstr(*ref, variable));)
        config_replace(ref, xasprintf("%.*sv%s%s", (int)(at - *ref), *ref, shed_version,
                                      at + strlen(variable)));
    return true;
}

READER(read_bool)
{
    return yaml_as_bool(value, field, err);
}

READER(read_int)
{
    return yaml_as_int(value, (int)key->min, (int)key->max, field, err);
}

READER(read_duration)
{
    return yaml_as_duration(value, key->min, key->max, field, err);
}

READER(read_size)
{
    return yaml_as_size(value, key->min, key->max, field, err);
}

READER(read_choice)
{
    int index = -1;
    if (!str_equal(value->text, "") && !yaml_as_choice(value, key->choices, &index, err))
        return false;
    return index < 0 || config_replace(field, xstrdup(key->choices[index]));
}

READER(read_log_level)
{
    int level = *(log_level_t *)field;
    if (!yaml_as_choice(value, STRINGS("debug", "info", "warn", "error"), &level, err))
        return false;
    *(log_level_t *)field = (log_level_t)level;
    return true;
}

READER(read_mtu)
{
    int *mtu = field;
    return (yaml_as_int(value, 0, (int)key->max, mtu, err) && (*mtu == 0 || *mtu >= key->min)) ||
           yaml_fail(value, err, "must be 0, to detect it, or from %d to %d", (int)key->min,
                     (int)key->max);
}

READER(read_version)
{
    int version = 0;
    return yaml_as_int(value, 1, CONFIG_VERSION, &version, err) ||
           yaml_fail(value, err,
                     "this shed-server reads only version %d; a later one needs an "
                     "upgrade",
                     CONFIG_VERSION);
}

READER(read_address)
{
    autofree char *text = NULL;
    if (!read_text(self, key, value, &text, err))
        return false;
    if (!text)
        return true;
    if (text[0] == '[' && str_ends(text, "]"))
        config_replace(&text, xstrndup(text + 1, strlen(text) - 2));
    if (str_equal(text, "localhost"))
        str_set(&text, "127.0.0.1");
    struct in6_addr parsed;
    if (!str_equal(text, "*") && inet_pton(AF_INET, text, &parsed) != 1 &&
        inet_pton(AF_INET6, text, &parsed) != 1)
        return yaml_fail(value, err, "must be an IP address without a port, or \"*\" for all");
    str_set(field, text);
    return true;
}

// It becomes part of nftables rules and of ip's arguments.
READER(read_link_name)
{
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_";
    char **name = field;
    return read_text(self, key, value, name, err) &&
           ((**name != '-' && !(*name)[strspn(*name, allowed)] &&
             strlen(*name) <= (size_t)key->max) ||
            yaml_fail(value, err, "must be at most %d letters, digits, '-' and '_'",
                      (int)key->max));
}

READER(read_gateway)
{
    char **text = field;
    subnet_t subnet;
    return read_text(self, key, value, text, err) &&
           ((subnet_parse(*text, &subnet) && (subnet.address & ~subnet.mask) &&
             subnet.address + 1 < subnet_broadcast(&subnet)) ||
            yaml_fail(value, err,
                      "must be the bridge's own address and a prefix length from 8 to 30, with "
                      "room for sheds above it, such as 172.30.0.1/24"));
}

READER(read_resolver)
{
    char **text = field;
    struct in_addr address;
    return read_text(self, key, value, text, err) &&
           (!*text ||
            (inet_pton(AF_INET, *text, &address) == 1 &&
             ntohl(address.s_addr) >> 24 != IN_LOOPBACKNET) ||
            yaml_fail(value, err, "must be an IPv4 address that is not on loopback"));
}

const config_key_t *config_find_key(const config_key_t *keys, const char *name)
{
    while (keys && keys->name && !str_equal(keys->name, name))
        keys++;
    return keys && keys->name ? keys : NULL;
}

READER(read_rejected)
{
    return yaml_fail(value, err, "this key is no longer accepted; %s", key->advice);
}

// A key of the Go shed that has no effect here.
READER(read_ignored)
{
    bool empty = value->count == 0 && str_empty(value->text);
    return empty ||
           config_warn(self, value, "this version of shed-server does not act on this key");
}

static bool warn_unknown(loader_t *self, const config_key_t *keys, const yaml_value_t *value,
                         err_t *err)
{
    // "auth.mode: secure" is how manuals name the key; passing over it would leave a server open.
    autofree char *head = xstrndup(value->key, strcspn(value->key, "."));
    const config_key_t *block = config_find_key(keys, head);
    if (block && block->keys)
        return yaml_fail(value, err,
                         "write '%s:' on a line of its own, and the rest indented "
                         "below it",
                         head);
    autostrv strv_t names = {0};
    for (; keys->name; keys++)
        if (keys->read != read_rejected)
            strv_add(&names, keys->name);
    const char *nearest = text_nearest(value->key, strv_view(&names));
    return nearest ? config_warn(self, value, "unknown key, ignored; did you mean '%s'?", nearest)
                   : config_warn(self, value, "unknown key, ignored");
}

READER(read_block)
{
    if (!yaml_as_map(value, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        const config_key_t *inner = config_find_key(key->keys, item->key);
        if (!inner && !warn_unknown(self, key->keys, item, err))
            return false;
        if (inner && yaml_is_set(item) &&
            !inner->read(self, inner, item, (char *)field + inner->offset, err))
            return false;
    }
    return true;
}
