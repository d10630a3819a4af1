#include "proto/sync_config.h"

#include <errno.h>
#include <string.h>

#include "base/buf.h"
#include "base/text.h"
#include "base/yaml.h"
#include "proto/errors.h"

// `*text` is trimmed, and is NULL if that leaves nothing.
static bool read_text(const yaml_value_t *map, const char *key, char **text, err_t *err)
{
    autofree char *raw = xstrdup("");
    if (!yaml_as_string(yaml_get(map, key), &raw, err))
        return false;
    const char *trimmed = text_trim(raw);
    str_set(text, *trimmed ? trimmed : NULL);
    return true;
}

static bool read_required(const yaml_value_t *map, const char *key, char **text, err_t *err)
{
    if (!yaml_as_map(map, err) || !read_text(map, key, text, err))
        return false;
    if (!*text)
        yaml_fail(map, err, "needs '%s'", key);
    return *text;
}

static bool read_place(const yaml_value_t *map, const char *key, char **place, err_t *err)
{
    if (!read_required(map, key, place, err))
        return false;
    if (str_equal(*place, "~"))
        str_set(place, "~/");
    return (**place != '$' && (**place != '~' || str_starts(*place, "~/"))) ||
           yaml_fail(yaml_get(map, key), err, "only a leading ~/ is expanded; write the path out");
}

static bool read_path(const yaml_value_t *map, sync_path_t *path, strv_t *warnings, err_t *err)
{
    yaml_warn_unknown(map, STRINGS("source", "target", "include"), warnings);
    if (!read_place(map, "source", &path->source, err) ||
        !read_place(map, "target", &path->target, err) ||
        !read_text(map, "include", &path->include, err))
        return false;
    return !path->include || !strchr(path->include, '/') ||
           yaml_fail(yaml_get(map, "include"), err,
                     "matches names in the source directory itself, so it cannot hold '/'");
}

static bool add_feature(const yaml_value_t *map, sync_plan_t *plan, err_t *err)
{
    const yaml_value_t *paths = yaml_get(map, "paths"), *after = yaml_get(map, "postSync");
    if (!yaml_as_map(map, err) || !yaml_as_list(paths, err) || !yaml_as_list(after, err))
        return false;
    if (!paths || paths->count == 0)
        return yaml_fail(map, err, "needs at least one entry under 'paths'");
    yaml_warn_unknown(map, STRINGS("description", "paths", "postSync"), &plan->warnings);
    plan->features = xrealloc(plan->features, plan->count + 1, sizeof *plan->features);
    sync_feature_t *feature = &plan->features[plan->count++];
    *feature = (sync_feature_t){.name = xstrdup(map->key),
                                .paths = xcalloc(paths->count, sizeof *feature->paths),
                                .path_count = paths->count};
    for (size_t i = 0; i < paths->count; i++)
        if (!read_path(paths->items[i], &feature->paths[i], &plan->warnings, err))
            return false;
    for (size_t i = 0; after && i < after->count; i++) {
        autofree char *command = NULL;
        if (!read_required(after->items[i], "run", &command, err))
            return false;
        strv_add(&feature->commands, command);
    }
    return true;
}

// Adds a profile's features to `plan`, or with no plan, only checks that they exist.
static bool add_profile(const yaml_value_t *profile, const yaml_value_t *features,
                        sync_plan_t *plan, err_t *err)
{
    const yaml_value_t *list = yaml_get(profile, "features");
    autostrv strv_t seen = {0};
    if (!yaml_as_map(profile, err) || !yaml_as_list(list, err))
        return false;
    for (size_t i = 0; list && i < list->count; i++) {
        const char *name = list->items[i]->text;
        const yaml_value_t *feature = name ? yaml_get(features, name) : NULL;
        if (!feature)
            return yaml_fail(list->items[i], err, "must be a name defined under 'features'");
        if (!plan || strv_has(&seen, name))
            continue;
        strv_add(&seen, name);
        if (!add_feature(feature, plan, err))
            return false;
    }
    return true;
}

static bool check_all(const yaml_value_t *root, sync_plan_t *all, err_t *err)
{
    const yaml_value_t *features = yaml_get(root, "features");
    const yaml_value_t *profiles = yaml_get(root, "profiles");
    if (!yaml_as_map(root, err) || !yaml_as_map(features, err) || !yaml_as_map(profiles, err))
        return false;
    yaml_warn_unknown(root, STRINGS("features", "profiles"), &all->warnings);
    for (size_t i = 0; features && i < features->count; i++)
        if (!add_feature(features->items[i], all, err))
            return false;
    for (size_t i = 0; profiles && i < profiles->count; i++) {
        yaml_warn_unknown(profiles->items[i], STRINGS("description", "features"), &all->warnings);
        if (!add_profile(profiles->items[i], features, NULL, err))
            return false;
    }
    return true;
}

static const yaml_value_t *choose(const char *path, const yaml_value_t *map, const char *kind,
                                  const char *name, err_t *err)
{
    const yaml_value_t *chosen = yaml_get(map, name);
    if (chosen)
        return chosen;
    autobuf buf_t names = {0};
    for (size_t i = 0; map && i < map->count; i++)
        buf_printf(&names, "%s%s", i ? ", " : "", map->items[i]->key);
    err_code(err, ERR_NOT_FOUND, "%s has no %s '%s'; it has %s", path, kind, name,
             buf_len(&names) ? buf_data(&names) : "none");
    return NULL;
}

bool sync_plan_load(const char *path, const char *profile, const char *feature, sync_plan_t *plan,
                    err_t *err)
{
    autoyaml yaml_value_t *root = yaml_load(path, err);
    if (!root && errno == ENOENT)
        return err_code(err, ERR_NOT_FOUND, "%s does not exist; 'shed help sync' shows an example",
                        path);
    autosyncplan sync_plan_t all = {0};
    if (!root || !check_all(root, &all, err))
        return false;
    const yaml_value_t *features = yaml_get(root, "features");
    const yaml_value_t *chosen =
        feature ? choose(path, features, "feature", feature, err)
                : choose(path, yaml_get(root, "profiles"), "profile", profile, err);
    bool loaded = chosen && (feature ? add_feature(chosen, plan, err)
                                     : add_profile(chosen, features, plan, err));
    strv_free(&plan->warnings);
    strv_extend(&plan->warnings, strv_view(&all.warnings));
    return loaded;
}

void sync_plan_free(sync_plan_t *plan)
{
    for (size_t i = 0; i < plan->count; i++) {
        sync_feature_t *feature = &plan->features[i];
        for (size_t j = 0; j < feature->path_count; j++) {
            free(feature->paths[j].source);
            free(feature->paths[j].target);
            free(feature->paths[j].include);
        }
        free(feature->paths);
        free(feature->name);
        strv_free(&feature->commands);
    }
    free(plan->features);
    strv_free(&plan->warnings);
    *plan = (sync_plan_t){0};
}
