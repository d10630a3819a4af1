#include "proto/tunnel_config.h"

#include <errno.h>
#include <string.h>

#include "base/text.h"
#include "base/yaml.h"
#include "proto/proxy.h"

#define DEFAULT_PROFILE "default"

bool mapping_parse(const char *text, mapping_t *mapping, err_t *err)
{
    autofree char *copy = xstrdup(text);
    char *remote = copy, *local = text_trim(strsep(&remote, ":"));
    if (remote && strchr(remote, ':'))
        return err_set(err,
                       "invalid mapping '%s': a tunnel cannot name a host, as it always leads from "
                       "127.0.0.1 to the shed's own loopback; write PORT or LOCAL:REMOTE",
                       text);
    return (port_parse(local, &mapping->local) &&
            port_parse(remote ? text_trim(remote) : local, &mapping->remote)) ||
           err_set(err, "invalid mapping '%s': write PORT or LOCAL:REMOTE, with ports from 1 to %d",
                   text, PORT_MAX);
}

void mappings_put(mappings_t *mappings, mapping_t mapping)
{
    size_t at = 0;
    while (at < mappings->count && mappings->items[at].local != mapping.local)
        at++;
    if (at == mappings->count)
        mappings->items = xrealloc(mappings->items, ++mappings->count, sizeof mapping);
    mappings->items[at] = mapping;
}

json_t *mappings_to_json(const mappings_t *mappings)
{
    json_t *list = json_array();
    for (size_t i = 0; i < mappings->count; i++)
        json_array_append_new(list, json_pack("{s:i,s:i}", "local", mappings->items[i].local,
                                              "remote", mappings->items[i].remote));
    return list;
}

mappings_t mappings_from_json(const json_t *list)
{
    mappings_t mappings = {0};
    for (size_t i = 0; i < json_array_size(list); i++) {
        int64_t local = json_get_int(json_array_get(list, i), "local");
        int64_t remote = json_get_int(json_array_get(list, i), "remote");
        if (local > 0 && local <= PORT_MAX && remote > 0 && remote <= PORT_MAX)
            mappings_put(&mappings, (mapping_t){(int)local, (int)remote});
    }
    return mappings;
}

char *mappings_format(const mappings_t *mappings)
{
    buf_t text = {0};
    for (size_t i = 0; i < mappings->count; i++) {
        buf_printf(&text, "%s%d", i ? ", " : "", mappings->items[i].local);
        if (mappings->items[i].remote != mappings->items[i].local)
            buf_printf(&text, ":%d", mappings->items[i].remote);
    }
    return buf_take(&text);
}

void mappings_free(mappings_t *mappings)
{
    free(mappings->items);
    *mappings = (mappings_t){0};
}

// `*profiles` is NULL if the shed has none.
static bool find_profiles(const yaml_value_t *root, const char *shed, const yaml_value_t **profiles,
                          err_t *err)
{
    *profiles = root;
    for (const char *const *key = STRINGS("sheds", shed, "profiles"); *key; key++) {
        if (!yaml_as_map(*profiles, err))
            return false;
        *profiles = yaml_get(*profiles, *key);
    }
    return yaml_as_map(*profiles, err);
}

static bool add_profile(const yaml_value_t *profile, mappings_t *mappings, err_t *err)
{
    if (!yaml_as_list(profile, err))
        return false;
    for (size_t i = 0; i < profile->count; i++) {
        const yaml_value_t *item = profile->items[i];
        mapping_t mapping = {0};
        err_t cause;
        if (!item->text)
            return yaml_fail(item, err, "must be PORT or LOCAL:REMOTE, without a space");
        if (!mapping_parse(item->text, &mapping, &cause))
            return yaml_fail(item, err, "%s", cause.text);
        mappings_put(mappings, mapping);
    }
    return true;
}

static bool no_profile(const char *path, const char *shed, const char *name,
                       const yaml_value_t *profiles, err_t *err)
{
    autostrv strv_t names = {0};
    for (size_t i = 0; profiles && i < profiles->count; i++)
        strv_add(&names, profiles->items[i]->key);
    autofree char *known = strv_join(&names, ", ");
    return err_set(err,
                   "shed '%s' has no tunnel profile '%s' in %s%s%s\n"
                   "Name a port with -t PORT, or forward them all with --auto.",
                   shed, name, path, names.count ? "; it has: " : "", known);
}

static bool add_profiles(const char *path, const tunnel_wish_t *wish, mappings_t *mappings,
                         strv_t *parts, err_t *err)
{
    autoyaml yaml_value_t *root = yaml_load(path, err);
    const yaml_value_t *profiles;
    if ((!root && errno != ENOENT) || !find_profiles(root, wish->shed, &profiles, err))
        return false;
    strv_extend(parts, strv_view(&wish->profiles));
    if (parts->count == 0 && (!wish->automatic || yaml_get(profiles, DEFAULT_PROFILE)))
        strv_add(parts, DEFAULT_PROFILE);
    for (size_t i = 0; i < parts->count; i++) {
        const yaml_value_t *profile = yaml_get(profiles, parts->items[i]);
        if (!profile)
            return no_profile(path, wish->shed, parts->items[i], profiles, err);
        if (!add_profile(profile, mappings, err))
            return false;
    }
    return true;
}

bool tunnel_config_resolve(const char *path, const tunnel_wish_t *wish, mappings_t *mappings,
                           char **label, err_t *err)
{
    autostrv strv_t parts = {0};
    if ((wish->profiles.count > 0 || wish->explicit.count == 0) &&
        !add_profiles(path, wish, mappings, &parts, err))
        return false;
    for (size_t i = 0; i < wish->explicit.count; i++) {
        mapping_t mapping = {0};
        if (!mapping_parse(wish->explicit.items[i], &mapping, err))
            return false;
        mappings_put(mappings, mapping);
    }
    if (wish->explicit.count > 0)
        strv_add(&parts, "explicit");
    if (wish->automatic)
        strv_add(&parts, "auto");
    *label = strv_join(&parts, "+");
    return mappings->count > 0 || wish->automatic ||
           err_set(err, "the tunnel profile '%s' of shed '%s' in %s has no ports", *label,
                   wish->shed, path);
}
