// The readers of the lists and maps in server.yaml.
#include "proto/server_config_keys.h"

#include <string.h>

#include "base/text.h"
#include "proto/bus.h"
#include "proto/env_file.h"
#include "proto/names.h"
#include "proto/oci.h"
#include "proto/oci_ref.h"

static bool check_count(const yaml_value_t *value, int64_t max, err_t *err)
{
    return value->count <= (size_t)max ||
           yaml_fail(value, err, "has more than %d entries", (int)max);
}

READER(read_aliases)
{
    if (!yaml_as_map(value, err) || !check_count(value, key->max, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        autofree char *image = NULL;
        oci_ref_t ref;
        if (!oci_tag_valid(item->key))
            return yaml_fail(item, err, "an alias has only letters, digits, '_', '.' and '-'");
        if (!read_image(self, key, item, &image, err))
            return false;
        if (!image || !(oci_tag_valid(image) || oci_ref_parse(image, &ref, &(err_t){0})))
            return yaml_fail(item, err, "must be a tag, or a reference such as debian:12");
        strv_extend(field, STRINGS(item->key, image));
    }
    return true;
}

static bool is_terminal_name(const char *name)
{
    return !str_empty(name) && strlen(name) <= CONFIG_TEXT_MAX && !strpbrk(name, "= \t\n");
}

// The file's mappings are added to the default ones, and replace those for the same terminal.
READER(read_term_mappings)
{
    strv_t *mappings = field;
    if (!yaml_as_map(value, err) || !check_count(value, key->max, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        if (!is_terminal_name(item->key) || !is_terminal_name(item->text))
            return yaml_fail(item, err, "must map one terminal's name to another");
        autofree char *prefix = xasprintf("%s=", item->key);
        size_t at = 0;
        while (at < mappings->count && !str_starts(mappings->items[at], prefix))
            at++;
        if (at == mappings->count)
            strv_add(mappings, "");
        config_replace(&mappings->items[at], xasprintf("%s%s", prefix, item->text));
    }
    return true;
}

READER(read_namespaces)
{
    strv_t *namespaces = field;
    if (!yaml_as_list(value, err) || !check_count(value, key->max, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        autofree char *namespace = NULL;
        err_t cause;
        if (!read_text(self, key, value->items[i], &namespace, err))
            return false;
        if (!namespace_check(namespace, &cause))
            return yaml_fail(value->items[i], err, "%s", cause.text);
        if (strv_has(namespaces, namespace))
            return yaml_fail(value->items[i], err, "is listed twice");
        strv_add(namespaces, namespace);
    }
    return true;
}

READER(read_env_file)
{
    autofree char *path = NULL;
    return read_path(self, key, value, &path, err) &&
           (!path || env_file_load(path, field, &self->config.warnings, err));
}

// A list of strings that pass the key's `valid`.
READER(read_strings)
{
    if (!yaml_as_list(value, err) || !check_count(value, key->max, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        autofree char *raw = xstrdup("");
        if (!yaml_as_string(value->items[i], &raw, err))
            return false;
        const char *text = text_trim(raw);
        if (!key->valid(text))
            return yaml_fail(value->items[i], err, "must be %s", key->advice);
        strv_add(field, text);
    }
    return true;
}

static const config_key_t mount_keys[] = {
    {"source", read_path, .offset = offsetof(host_mount_t, source)},
    {"target", read_text, .offset = offsetof(host_mount_t, target)},
    {"readonly", read_bool, .offset = offsetof(host_mount_t, readonly)},
    {"exclude", .read = read_ignored},
    {0},
};

static bool check_mount(const yaml_value_t *value, host_mount_t *mount, err_t *err)
{
    if (!name_check_session(value->key, err))
        return yaml_fail(value, err,
                         "a mount's name is up to 63 letters, digits, '-' and '_', and begins with "
                         "a letter or a digit");
    if (!mount->source || !mount->target)
        return yaml_fail(value, err, "needs a source and a target");
    const char *fault = mount_path_fault(mount->source);
    if (fault)
        return yaml_fail(yaml_get(value, "source"), err, "%s", fault);
    autofree char *target = mount_path_tidy(mount->target);
    if (mount->target[0] != '/' || str_equal(target, "/") || strstr(target, "/../") ||
        str_ends(target, "/.."))
        return yaml_fail(yaml_get(value, "target"), err,
                         "must be an absolute path below / without '..', such as " GUEST_HOME
                         "/.aws");
    str_set(&mount->target, target);
    return true;
}

READER(read_mounts)
{
    mount_list_t *mounts = field;
    if (!yaml_as_map(value, err) || !check_count(value, MOUNTS_MAX, err))
        return false;
    for (size_t i = 0; i < value->count; i++) {
        const yaml_value_t *item = value->items[i];
        mounts_add(mounts, &(host_mount_t){.name = (char *)item->key});
        host_mount_t *mount = &mounts->items[i];
        if (!read_block(self, &(config_key_t){.keys = mount_keys}, item, mount, err) ||
            !check_mount(item, mount, err))
            return false;
        for (const host_mount_t *other = mounts->items; other < mount; other++)
            if (str_equal(other->target, mount->target))
                return yaml_fail(item, err, "has the same target as '%s'", other->name);
    }
    return true;
}

READER(read_credentials)
{
    if (yaml_is_set(yaml_get(value->parent, "mounts")))
        return config_warn(self, value,
                           "this is the old name of 'mounts', which is set too and wins");
    return read_mounts(self, key, value, field, err);
}

READER(read_mount_roots)
{
    if (!yaml_as_list(value, err) || !check_count(value, key->max, err))
        return false;
    self->config.confines_mounts = true;
    for (size_t i = 0; i < value->count; i++) {
        autofree char *path = NULL;
        if (!read_path(self, key, value->items[i], &path, err))
            return false;
        if (!path)
            return yaml_fail(value->items[i], err, "must be a directory's path");
        strv_add(field, path);
    }
    return true;
}
