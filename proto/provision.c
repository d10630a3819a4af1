#include "proto/provision.h"

#include <limits.h>
#include <string.h>

#include "base/clock.h"
#include "base/text.h"
#include "base/yaml.h"
#include "proto/env_file.h"

#define DEFAULT_TIMEOUT_MS (30 * MINUTE_MS)
#define TIMEOUT_MAX_MS (MINUTE_MS * 60 * 24)

static const char *const hook_names[] = {"install", "startup", "shutdown", NULL};

const char *hook_name(hook_t hook)
{
    return hook_names[hook];
}

static bool read_script(const yaml_value_t *value, char **script, err_t *err)
{
    autofree char *text = NULL;
    if (!yaml_as_string(value, &text, err))
        return false;
    const char *path = text ? text_trim(text) : "";
    if (strchr(path, '\n') || strlen(path) >= PATH_MAX)
        return yaml_fail(value, err, "must be the path of a script; put the commands in a file");
    if (*path)
        str_set(script, path);
    return true;
}

static bool read_env(const yaml_value_t *map, strv_t *env, err_t *err)
{
    if (!yaml_as_map(map, err))
        return false;
    size_t total = 0;
    for (size_t i = 0; map && i < map->count; i++) {
        const yaml_value_t *item = map->items[i];
        autofree char *value = xstrdup("");
        if (!yaml_as_string(item, &value, err))
            return false;
        if (!env_name_valid(item->key))
            return yaml_fail(item, err,
                             "a name has only letters, digits and '_', and does not begin with a "
                             "digit");
        size_t length = strlen(item->key) + 1 + strlen(value);
        total += length;
        if (length > ENV_VARIABLE_MAX || total > ENV_FILE_MAX)
            return yaml_fail(item, err, "a variable may have 128 KiB, and all of them 512 KiB");
        strv_addf(env, "%s=%s", item->key, value);
    }
    return true;
}

bool provision_parse(const char *name, const char *bytes, size_t length, provision_t *provision,
                     err_t *err)
{
    if (length > PROVISION_FILE_MAX)
        return err_set(err, "%s is larger than the limit of %zu bytes", name, PROVISION_FILE_MAX);
    autoyaml yaml_value_t *root = yaml_parse(name, bytes, length, err);
    const yaml_value_t *hooks = yaml_get(root, "hooks");
    if (!root || !yaml_as_map(root, err) || !yaml_as_map(hooks, err))
        return false;
    yaml_warn_unknown(root, STRINGS("hooks", "env", "timeout"), &provision->warnings);
    yaml_warn_unknown(hooks, hook_names, &provision->warnings);
    for (size_t i = 0; i < HOOK_COUNT; i++)
        if (!read_script(yaml_get(hooks, hook_names[i]), &provision->scripts[i], err))
            return false;
    provision->timeout_ms = DEFAULT_TIMEOUT_MS;
    return read_env(yaml_get(root, "env"), &provision->env, err) &&
           yaml_as_duration(yaml_get(root, "timeout"), 1, TIMEOUT_MAX_MS, &provision->timeout_ms,
                            err);
}

void provision_free(provision_t *provision)
{
    for (size_t i = 0; i < HOOK_COUNT; i++)
        free_at(&provision->scripts[i]);
    strv_free(&provision->env);
    strv_free(&provision->warnings);
}
